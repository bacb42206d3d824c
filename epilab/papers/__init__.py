"""Four papers' models, each with its closed forms as functions of a model.

A docstring says whether its result is the paper's or was derived here. A formula takes a model
made by its own module, reads its parameters and noise, and refuses one for which it does not hold.
Nothing here calls epilab's numerical analysis, so the two can check each other.
"""

import typing as _typing

from epilab import _loading

if _typing.TYPE_CHECKING:
    from epilab.papers import host_parasite, media_sis, seir, vaccination
else:
    __getattr__ = _loading.on_first_use(__name__)

    def __dir__() -> list[str]:
        return __all__


__all__ = ["host_parasite", "media_sis", "seir", "vaccination"]
