"""What the noise-free equations say: equilibria, R0 and branches."""

from epilab import _loading

__getattr__ = _loading.on_first_use(__name__)
