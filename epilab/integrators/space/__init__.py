"""Reaction and diffusion."""

from epilab import _loading

__getattr__ = _loading.on_first_use(__name__)
