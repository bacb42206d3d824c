"""Questions asked of a model, answered from its equations alone."""

from epilab import _loading

__getattr__ = _loading.on_first_use(__name__)
