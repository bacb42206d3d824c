"""The model language: expressions, `Model`, the kinds of noise and their typesetting."""

from epilab import _loading

__getattr__ = _loading.on_first_use(__name__)
