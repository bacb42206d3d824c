"""The explorer: controls above a picture that follows them."""

import base64
import contextlib
import html
import inspect
import math
import numbers
import threading
import warnings
from collections.abc import Callable, Iterator
from importlib import resources
from typing import Any

import ipywidgets
import numpy as np
from IPython.display import display
from traitlets import TraitError

from epilab import _compat, arguments
from epilab.errors import EpilabError, collected_warnings, is_shown, shown, suggestion
from epilab.models.model import Model
from epilab.widgets import rendering

_STYLE = resources.files(__package__).joinpath("panel.css").read_text(encoding="utf-8")
# matplotlib's fonts and its parser of mathematics are shared, so one explorer draws at a time.
_DRAWING = threading.RLock()
_WIDGET_VIEW = "application/vnd.jupyter.widget-view+json"


def explorer(draw: Callable[..., Any], /, **sliders: Any) -> "Explorer":
    """A picture that is redrawn as its sliders move.

    You write a function that draws it, and give the range of each slider.

    Parameters
    ----------
    draw
        ``draw(figure, **values)`` draws on an empty matplotlib figure, without pyplot. It may
        return a line of text to show below the picture, a model for the "show code" button, or
        both. If it has an argument ``seed``, a "new randomness" button changes that.
    sliders
        For each argument of `draw`, ``(low, high, start)``, ``(low, high, start, label)`` or an
        ipywidgets control. Three integers give a slider of whole numbers, unless it would have
        only two positions. An ``ipywidgets.Play`` button gets a slider of its own.

    Returns
    -------
    widget
        Its ``controls`` are a dict by name, ``image.value`` is the picture as PNG, and ``text``
        is the line below it. ``set(**values)`` and ``reset()`` move the controls from code, and
        raise any error. An error that a slider causes shows below the last picture, and so does a
        warning from epilab or from NumPy's arithmetic.

    Examples
    --------
    >>> decay = el.Model(["X -> : k*X"], parameters={"k": 1}, initial={"X": 100})
    >>> def draw(figure, k):
    ...     solution = el.solve(decay.with_parameters(k=k), 5)
    ...     el.plot.panels(figure=figure).plot(solution["time"], solution["X"])
    ...     return f"{solution['X'].values[-1]:.1f} are left"
    >>> panel = el.explorer(draw, k=(0.1, 2, 1, "k, rate of decay"))
    >>> panel.set(k=0.2)
    >>> panel.text
    '36.8 are left'
    """
    return Explorer(draw, sliders)


class Explorer(ipywidgets.VBox):
    """A picture with sliders, as `explorer` and `explore` return. End a cell with it to see it.

    Its ``controls`` are a dict by name, ``image.value`` is the picture as PNG, and ``text`` is the
    line below it.

    Examples
    --------
    >>> panel = el.explorer(lambda figure, k: figure.subplots().bar("k", k), k=(0, 9, 1))
    >>> list(panel.controls)
    ['k']
    """

    def __init__(self, draw: Callable[..., Any], sliders: dict[str, Any]) -> None:
        super().__init__()
        with _DRAWING:
            _compat.lock_mathtext()
            self._draw, self._canvas = draw, _compat.caching_canvas()
        self.controls = {name: _control(name, given) for name, given in sliders.items()}
        self._first_seed = self._seed = _first_seed(draw, list(sliders))
        self._start = {name: widget.value for name, widget in self.controls.items()}
        self._redraws_paused = False
        self.text = self._frame_attributes = ""
        self.image = ipywidgets.Image(format="png")
        self._status = ipywidgets.HTML().add_class("epilab-text")
        self._code = ipywidgets.HTML(layout={"display": "none"}).add_class("epilab-code")
        self._redraw()

        buttons = [_button("reset", self.reset)]
        if self._seed is not None:
            buttons.insert(0, _button("new randomness", self._reseed))
        if self._code.value:
            buttons.append(_button("show code", self._toggle_code))
        buttons.append(ipywidgets.Label("working…").add_class("epilab-indicator"))
        controls = [_laid_out(widget) for widget in self.controls.values()]
        self.children = [
            ipywidgets.HTML(f"<style>{_STYLE}</style>", layout={"display": "none"}),
            ipywidgets.Box(controls).add_class("epilab-controls"),
            ipywidgets.HBox(buttons),
            self.image,
            self._status,
            self._code,
        ]
        self.add_class("epilab-explorer")
        # The browser sends a control's next value only when the kernel has dealt with the last,
        # and drops those in between. Drawing inside the callback therefore leaves no backlog.
        for widget in self.controls.values():
            widget.observe(lambda change: _without_traceback(self._redraw), "value")

    def set(self, /, **values: Any) -> None:
        """Move the controls named as keywords to their new values, and draw once.

        Examples
        --------
        >>> panel = el.explorer(lambda figure, k: figure.subplots().bar("k", k), k=(0, 9, 1))
        >>> panel.set(k=4)
        >>> panel.controls["k"].value
        4
        """
        for name in values.keys() - self.controls.keys():
            raise EpilabError(f"There is no control {name}. {suggestion(name, self.controls)}")
        for name, value in values.items():
            ends: list[Any] = [getattr(self.controls[name], end, None) for end in ("min", "max")]
            if isinstance(self.controls[name], ipywidgets.FloatLogSlider):  # those are exponents
                ends = [self.controls[name].base ** end for end in ends]
            # A slider would move to its nearest end, and draw another picture than was asked for.
            if isinstance(self.controls[name].value, int | float) and None not in ends:
                low, high = map(_rounded, ends)
                if not isinstance(value, numbers.Real) or not low <= _rounded(value) <= high:
                    raise EpilabError(
                        f"The control {name} cannot be set to {shown(value)}. "
                        f"Give a number from {low:g} to {high:g}."
                    )
        with _DRAWING:
            self._redraws_paused = True
            try:
                for name, value in values.items():
                    self.controls[name].value = value
            except TraitError:
                raise EpilabError(f"The control {name} cannot be set to {shown(value)}.") from None
            finally:
                self._redraws_paused = False
            self._redraw()

    def reset(self) -> None:
        """Go back to the first picture, with each control where it began.

        Examples
        --------
        >>> panel = el.explorer(lambda figure, k: figure.subplots().bar("k", k), k=(0, 9, 1))
        >>> panel.set(k=4)
        >>> panel.reset()
        >>> panel.controls["k"].value
        1
        """
        self._seed = self._first_seed
        self.set(**self._start)

    def _reseed(self) -> None:
        self._seed = (self._seed or 0) + 1
        self._redraw()

    def _toggle_code(self) -> None:
        self._code.layout.display = None if self._code.layout.display else "none"

    def _redraw(self) -> None:
        with _DRAWING, _compat.delayed_collection():
            if self._redraws_paused:
                return
            values = {name: _rounded(widget.value) for name, widget in self.controls.items()}
            if self._seed is not None:
                values["seed"] = self._seed
            self.add_class("epilab-busy")
            try:
                self._draw_frame(values)
            except Exception as error:
                kind = "" if isinstance(error, EpilabError) else f"{type(error).__name__}: "
                self._show_status("", [f"{kind}{error}"])
                raise
            finally:
                rendering.new_figure(self._canvas)  # lets go of the data that the figure holds
                self.remove_class("epilab-busy")

    def _draw_frame(self, values: dict[str, Any]) -> None:
        figure = rendering.new_figure(self._canvas)
        with _warning_messages() as problems:
            result = self._draw(figure, **values)
            if not figure.axes:
                raise EpilabError(
                    "draw left its figure empty. Start with ax = el.plot.panels(figure=figure), "
                    "and pass ax=ax to each plotting function."
                )
            picture = rendering.pixels(self._canvas)
        if first := not self.image.value:
            self.image.width, self.image.height = picture.size
        self.image.value = rendering.png(picture)
        parts = result if isinstance(result, tuple) else (result,)
        self.text = " ".join(part for part in parts if isinstance(part, str))
        if not first:  # JupyterLab saves such a frame, through labextensions/epilab/extension.js
            text, settings = html.escape(self.text), html.escape(self._settings())
            self._frame_attributes = f' data-redrawn data-text="{text}" data-settings="{settings}"'
        self._show_status(self.text, list(dict.fromkeys(problems)))
        for model in parts:
            if isinstance(model, Model):
                self._code.value = f"<pre>model = {html.escape(repr(model))}</pre>"

    def _show_status(self, text: str, problems: list[str]) -> None:
        notes = "".join(f'<div class="epilab-problem">{html.escape(p)}</div>' for p in problems)
        status = f'<div role="status">{html.escape(text)}{notes}</div>'
        self._status.value = f"<div{self._frame_attributes}>{status}</div>"

    def __repr__(self) -> str:
        return f"<explorer of {', '.join(self.controls) or 'one picture'}> {self.text}".strip()

    def _settings(self) -> str:
        return "; ".join(
            f"{widget.description}: {getattr(widget, 'label', None) or _rounded(widget.value)}"
            for widget in self.controls.values()
            if widget.layout.display != "none"
        )

    def _repr_mimebundle_(self, **options: Any) -> dict[str, Any]:
        still = rendering.still(bytes(self.image.value), self.text, self._settings())
        stored = {"text/plain": repr(self), "image/png": base64.b64encode(still).decode()}
        if self.comm is None:  # it has been closed
            return stored
        view = {"model_id": self.model_id, "version_major": 2, "version_minor": 0}
        return stored | {_WIDGET_VIEW: view}

    if hasattr(ipywidgets.VBox, "_ipython_display_"):  # version 7's, which would store no still

        def _ipython_display_(self, **options: Any) -> None:
            display(self._repr_mimebundle_(), raw=True)


@contextlib.contextmanager
def _warning_messages() -> Iterator[list[str]]:
    """This thread's warnings from epilab and from NumPy's arithmetic. Other threads keep theirs."""
    faults: dict[str, Any] = {kind: "call" for kind, act in np.geterr().items() if act == "warn"}
    with collected_warnings() as messages:

        def note(fault: str, flag: int) -> None:
            message = f"{fault} encountered in a calculation"
            if is_shown(message, RuntimeWarning):
                messages.append(message)
            else:
                warnings.warn(message, RuntimeWarning, stacklevel=2)

        with np.errstate(call=note, **faults):
            yield messages


def _first_seed(draw: Any, names: list[str]) -> int | None:
    """Check that `draw` takes these sliders. If it also takes a seed, return the first one."""
    if not callable(draw) or isinstance(draw, type):
        hint = " For a model, use el.explore(model)." if isinstance(draw, Model) else ""
        raise EpilabError(f"draw must be a function draw(figure, ...), not {shown(draw)}.{hint}")
    signature = inspect.signature(draw)
    seed = None if "seed" in names else signature.parameters.get("seed")
    try:
        signature.bind(None, **dict.fromkeys(names + ["seed"] * (seed is not None)))
    except TypeError as error:
        raise EpilabError(
            f"draw does not fit the sliders ({error}). It needs the arguments "
            f"({', '.join(['figure', *names])}), and a slider for each other one."
        ) from None
    if seed is None:
        return None
    return seed.default if isinstance(seed.default, int) else 1


def _rounded(value: Any) -> Any:
    """The value without the browser's rounding error, which turns 0.3 into 0.30000000000000004."""
    return float(f"{value:.12g}") if isinstance(value, float) else value


def _without_traceback(action: Callable[[], None]) -> None:
    # The panel already shows the error, and a callback's traceback would go to a hidden log.
    with contextlib.suppress(Exception):
        action()


def _control(name: str, given: Any) -> ipywidgets.ValueWidget:
    """The control for one argument of ``draw``, from a tuple or a ready-made widget."""
    if isinstance(given, ipywidgets.ValueWidget):
        widget = given
    elif isinstance(given, tuple | list) and len(given) in (3, 4):
        widget = _slider(name, *given)
    else:
        raise EpilabError(
            f"The slider {name} must be (low, high, start) or an ipywidgets control, "
            f"not {shown(given)}."
        )
    widget.description = widget.description or name
    return widget


def _laid_out(widget: ipywidgets.ValueWidget) -> ipywidgets.Widget:
    """The control as it appears in the panel. A play button gets a slider that moves with it."""
    if isinstance(widget, ipywidgets.Play):
        traits = ("min", "max", "step", "value", "description")
        slider = ipywidgets.IntSlider(**{trait: getattr(widget, trait) for trait in traits})
        ipywidgets.link((widget, "value"), (slider, "value"))  # jslink has failed on Colab
        if widget.has_trait("tooltip"):  # not in ipywidgets 7
            widget.tooltip = widget.tooltip or "Play or pause"
        return ipywidgets.HBox([_laid_out(slider), widget]).add_class("epilab-wide")
    wide = isinstance(widget, ipywidgets.ToggleButtons)
    return widget.add_class("epilab-wide" if wide else "epilab-control")


def _slider(name: str, low: Any, high: Any, start: Any, meaning: Any = "") -> Any:
    counts = all(isinstance(value, numbers.Integral) for value in (low, high, start))
    low, high = arguments.interval((low, high), f"the range of {name}")
    start = arguments.number(start, f"The start of {name}")
    if not low <= start <= high:
        raise EpilabError(
            f"The slider {name} starts at {start:g}, outside {low:g} to {high:g}. "
            "The order is (low, high, start)."
        )
    if not isinstance(meaning, str):
        raise EpilabError(f"The fourth item of {name} is its label: text, not {shown(meaning)}.")
    if counts and high - low > 1:
        return ipywidgets.IntSlider(int(start), int(low), int(high), description=meaning)
    step = 10.0 ** math.floor(math.log10((high - low) / 50))
    digits = max(0, -round(math.log10(step)))
    # Steps count from the low end, so the readout needs that end's digits too, and the start's.
    digits += sum(
        any(abs(round(x, digits + k) - x) > 1e-6 * step for x in (low, start)) for k in (0, 1)
    )
    style = f".{digits}f" if digits <= 5 and max(-low, high) < 1e6 else ".3g"
    return ipywidgets.FloatSlider(
        start, min=low, max=high, step=step, description=meaning, readout_format=style
    )


def _button(words: str, action: Callable[[], None]) -> ipywidgets.Button:
    button = ipywidgets.Button(description=words)
    button.on_click(lambda _: _without_traceback(action))
    return button
