"""Run a lesson, and store the frames of each explorer that ends a cell.

    python -m frames.record LESSON.ipynb FOLDER

FOLDER gets the pictures, and an index of them by the number of the cell among the code cells.
"""

import hashlib
import html
import io
import json
import re
import sys
from pathlib import Path
from typing import Any

from IPython.core.interactiveshell import InteractiveShell
from palette import in_few_colours
from PIL import Image
from traitlets.config import Config

from epilab.errors import EpilabError
from epilab.widgets.panel import Explorer
from frames.cache import INDEX, code_cells
from frames.plan import Control, State, is_hidden, plan, states

_COLOURS = 64  # enough for smooth text and lines, at half the size of full colour


def record_lesson(lesson: Path, folder: Path) -> None:
    shell = InteractiveShell.instance(config=Config(HistoryManager={"enabled": False}))
    explorers = {}
    for number, source in enumerate(code_cells(lesson).values()):
        outcome = shell.run_cell(source)
        if error := outcome.error_before_exec or outcome.error_in_exec:
            start = source.splitlines()[0]
            sys.exit(f"The cell that starts {start!r} raised {type(error).__name__}: {error}")
        if isinstance(outcome.result, Explorer):
            explorers[number] = record(outcome.result, folder)
    (folder / INDEX).write_text(json.dumps(explorers), encoding="utf-8")


def record(explorer: Explorer, folder: Path) -> dict[str, Any]:
    """Draw an explorer's frames into `folder`, and describe them as frames.js needs."""
    controls = plan(explorer.controls)
    width, height = Image.open(io.BytesIO(explorer.image.value)).size
    frames: dict[State, dict[str, Any]] = {}
    for state in states(controls):
        base = tuple(c.start if c.alone else at for c, at in zip(controls, state, strict=True))
        # A control that is out of sight cannot be moved.
        if state == base or all(state[i] == base[i] for i in frames[base].get("hidden", [])):
            frames[state] = _frame(explorer, controls, state, folder)
    explorer.reset()
    return {
        "width": width,
        "height": height,
        "controls": [
            {key: getattr(c, key) for key in ("label", "kind", "start", "alone", "duration")}
            | {"stops": [readout for readout, _ in c.stops]}
            for c in controls
        ],
        "frames": {",".join(map(str, state)): frame for state, frame in frames.items()},
    }


def _frame(
    explorer: Explorer, controls: list[Control], state: State, folder: Path
) -> dict[str, Any]:
    values = {c.name: c.stops[at][1] for c, at in zip(controls, state, strict=True)}
    try:
        explorer.set(**values)
    except EpilabError as refusal:
        frame: dict[str, Any] = {"problems": [str(refusal)]}
    except Exception as error:
        raise SystemExit(
            f"An explorer raised {type(error).__name__} at {values}: {error}"
        ) from None
    else:
        warnings = re.findall(r'"epilab-problem">(.*?)</div>', explorer._status.value, re.S)
        frame = {
            "picture": _store(explorer.image.value, folder),
            "text": explorer.text,
            "problems": [html.unescape(warning) for warning in warnings],
        }
    frame["hidden"] = [i for i, c in enumerate(controls) if is_hidden(explorer.controls[c.name])]
    return {key: value for key, value in frame.items() if value}


def _store(png: bytes, folder: Path) -> str:
    """Save a picture under a name made from its content, so that equal frames share a file."""
    path = folder / f"{hashlib.sha256(png).hexdigest()[:12]}.webp"
    if not path.exists():
        in_few_colours(Image.open(io.BytesIO(png)), _COLOURS).save(path, lossless=True)
    return path.name


if __name__ == "__main__":
    record_lesson(*map(Path, sys.argv[1:]))
