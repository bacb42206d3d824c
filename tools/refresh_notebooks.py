"""Run lessons and store them with tidy outputs.

    python tools/refresh_notebooks.py          every lesson
    python tools/refresh_notebooks.py 04 05    the lessons whose names start so

A lesson that fails, warns or shows a local path is reported and left as it was.
"""

import base64
import io
import re
import runpy
import subprocess
import sys
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError
from nbformat import NotebookNode
from PIL import Image

ROOT = Path(__file__).resolve().parents[1]
in_few_colours = runpy.run_path(str(ROOT / "docs" / "extensions" / "palette.py"))["in_few_colours"]
METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python", "pygments_lexer": "ipython3"},
}
AUTHORS_KEYS = ("tags", "slides", "mystnb")  # the last holds a picture's text alternative
WIDGET = "application/vnd.jupyter.widget-view+json"
# Each lesson's second cell. The site leaves it out, by its last tag.
COLAB_SOURCE = (ROOT / "tools" / "colab_cell.py").read_text(encoding="utf-8").strip()
COLAB_TAGS = ["colab", "hide-input", "remove-cell"]
UNWANTED = {
    "a local path": r"(?<![\w.<)/])/(?:home|Users|root|tmp|var|opt|usr|work)/|\b[A-Z]:\\\w\w",
    "a memory address": r" at 0x[0-9a-fA-F]+",
    "a matplotlib object (end the line with ;)": r"^\[?(?:<Axes|<matplotlib|Text\()",
    "a NumPy scalar's repr (print it, rounded)": r"np\.(?:float|int)\d+\(",
    "a progress bar": r"\d+%\|",
}


def with_colab_cell(notebook: NotebookNode) -> NotebookNode:
    """Put the current cell that installs epilab after the opening, unless there is no code."""
    cells = [cell for cell in notebook.cells if "colab" not in cell.metadata.get("tags", [])]
    if any(cell.cell_type == "code" for cell in cells):
        cells.insert(1, nbformat.v4.new_code_cell(COLAB_SOURCE, metadata={"tags": COLAB_TAGS}))
    notebook.cells = cells
    return notebook


def tidy(notebook: NotebookNode) -> NotebookNode:
    """Drop all that differs between two runs or needs a kernel, and shrink the pictures."""
    notebook.metadata = nbformat.from_dict(METADATA)
    notebook.nbformat_minor = 5
    for number, cell in enumerate(notebook.cells):
        cell.id = f"cell-{number:02d}"
        cell.metadata = nbformat.from_dict(_metadata(cell))
        for output in cell.get("outputs", []):
            if "data" in output:
                output.metadata = {}
                output.data.pop(WIDGET, None)
                if "image/png" in output.data:
                    output.data["image/png"] = _palette(output.data["image/png"])
    return notebook


def problems(notebook: NotebookNode) -> list[str]:
    """Why this notebook is not fit to store, if it is not."""
    found = [] if notebook.metadata == METADATA else ["the notebook's metadata is not tidy"]
    runs = 0
    for number, cell in enumerate(notebook.cells):
        faults = []
        if cell.id != f"cell-{number:02d}" or cell.metadata != _metadata(cell):
            faults.append("untidy metadata")
        if cell.cell_type == "code" and cell.execution_count != (runs := runs + 1):
            faults.append("not been run in order")
        texts = [cell.source]
        for output in cell.get("outputs", []):
            data = output.get("data", {})
            texts += [output.get("text", ""), data.get("text/plain", "")]
            if output.output_type == "error" or output.get("name") == "stderr":
                faults.append(f"an error or warning: {output.get('text') or output.evalue}")
            if WIDGET in data:
                faults.append("a live widget")
        for fault, pattern in UNWANTED.items():
            faults += [fault] * any(re.search(pattern, text) for text in texts)
        found += [f"cell {number} ({cell.source[:40]!r}) has {fault}" for fault in faults]
    return found


def refresh(path: Path) -> list[str]:
    """Format, run and tidy one notebook, and store it unless there are problems."""
    ruff = [sys.executable, "-m", "ruff", "format", "--stdin-filename", str(path)]
    source = subprocess.run(ruff, input=path.read_bytes(), stdout=subprocess.PIPE, check=True)
    notebook = with_colab_cell(nbformat.reads(source.stdout.decode(), as_version=4))
    client = NotebookClient(notebook, timeout=600, coalesce_streams=True, store_widget_state=False)
    try:
        client.execute(cwd=str(path.parent))
    except CellExecutionError as error:
        return [re.sub(r"\x1b\[[0-9;]*m", "", str(error))]
    found = problems(tidy(notebook))
    if not found:
        nbformat.write(notebook, path)
    return found


def _metadata(cell: NotebookNode) -> dict[str, object]:
    """What a cell keeps. The site collapses it by a tag, and JupyterLab and Colab by a key."""
    kept = {key: cell.metadata[key] for key in AUTHORS_KEYS if cell.metadata.get(key)}
    hidden = {"jupyter": {"source_hidden": True}, "cellView": "form"}
    return kept | hidden if "hide-input" in kept.get("tags", []) else kept


def _palette(encoded: str) -> str:
    small = in_few_colours(Image.open(io.BytesIO(base64.b64decode(encoded))), 128)
    file = io.BytesIO()
    small.save(file, "png", optimize=True)
    return base64.b64encode(file.getvalue()).decode()


def main(names: list[str]) -> int:
    """Refresh the named lessons, and return the exit status."""
    failed = False
    for name in names or [""]:
        lessons = sorted((ROOT / "notebooks").glob(f"{Path(name).stem}*.ipynb"))
        if not lessons:
            sys.exit(f"No notebook's name starts with {name}.")
        for path in lessons:
            start = time.perf_counter()
            found = refresh(path)
            size = f"{path.stat().st_size // 1000} kB, {time.perf_counter() - start:.0f} s"
            print(f"{path.name}: {'NOT STORED' if found else size}", *found, sep="\n  ")
            failed |= bool(found)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
