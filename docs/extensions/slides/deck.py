"""A lesson's slides, from the tags under `slides` in its cells' metadata.

docs/writing-lessons.md describes the tags.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import groupby

from nbformat import NotebookNode

from . import markup
from .passages import END, Passage, TagError, passages, quoted

QUESTION = "**Predict.**"
ANSWER_FOLDS = {"What happened", "What you should see", "Answers"}


@dataclass(frozen=True)
class Output:
    """What a slide shows of a code cell: its "picture", its "printout" or its "code"."""

    kind: str
    text: str = ""


Placed = tuple[int, Passage | Output]  # with the index of its cell


@dataclass
class Slide:
    """A title, and what is shown under it."""

    title: str
    section: str = ""
    parts: list[Placed] = field(default_factory=list)

    def steps(self) -> list[list[Placed]]:
        """The parts, by the key press that reveals them.

        A prediction holds back all that comes from later cells, and any answer waits in any case.
        """
        steps: list[list[Placed]] = [[]]
        asked_in, answering = None, False
        for cell, part in self.parts:
            is_answer = _kind(part) == "answer"
            if asked_in not in (None, cell) or (is_answer and not answering):
                steps.append([])
                asked_in, answering = None, True
            elif _kind(part) == "prose":
                answering = False
            if part.text.startswith(QUESTION):
                asked_in = cell
            steps[-1].append((cell, part))
        return [step for step in steps if step]

    def html(self, picture: Callable[[int], str]) -> list[str]:
        """The HTML of each step. `picture` gives that of a cell's picture."""
        return ["\n".join(_html(step, picture)) for step in self.steps()]


def slides(notebook: NotebookNode) -> list[Slide]:
    """The deck. Its first slide has the lesson's title, and any passages before the first `#`."""
    slide = Slide(notebook.cells[0].source.partition("\n")[0].lstrip("# "))
    deck, section = {slide.title: slide}, ""
    for place, cell in enumerate(notebook.cells):
        among = passages(cell.source if cell.cell_type == "markdown" else _displayed(cell))
        try:
            for tag in _tags(cell):
                if tag.startswith("# "):
                    slide = deck.setdefault(tag[2:], Slide(tag[2:]))
                    continue
                for part in _parts(tag, cell, among):
                    here = (isinstance(part, Passage) and part.section) or section
                    if not slide.parts and here != END:
                        slide.section = here
                    slide.parts.append((place, part))
        except TagError as error:
            raise TagError(f"cell {place} ({cell.source[:40]!r}): {error}") from None
        section = next((part.section for part in reversed(among) if part.section), section)
    for slide in list(deck.values())[1:]:
        if not slide.parts:
            raise TagError(f'The slide "{slide.title}" is empty. Follow its title with a tag.')
    return list(deck.values())


def stored(cell: NotebookNode, media_type: str) -> str:
    """A code cell's first output of this type, or "" if it has none."""
    found = (output.get("data", {}).get(media_type) for output in cell.get("outputs", []))
    return next(filter(None, found), "")


def text_alternative(cell: NotebookNode) -> str:
    return cell.metadata.get("mystnb", {}).get("image", {}).get("alt", "")


def _displayed(cell: NotebookNode) -> str:
    """A model displays itself as Markdown, which a slide can quote."""
    return stored(cell, "text/markdown")


def _tags(cell: NotebookNode) -> list[str]:
    tags = cell.metadata.get("slides", [])
    if not (isinstance(tags, list) and all(isinstance(tag, str) and tag.strip() for tag in tags)):
        raise TagError('"slides" must be a list of texts, such as ["# A title", "First words"].')
    return tags


def _parts(tag: str, cell: NotebookNode, among: list[Passage]) -> list[Passage] | list[Output]:
    if cell.cell_type == "markdown":
        return quoted(tag, among)
    printout = "".join(output.get("text", "") for output in cell.get("outputs", []))
    offered = {"picture": stored(cell, "image/png"), "printout": printout, "code": cell.source}
    if offered.get(tag):
        return [Output(tag, "" if tag == "picture" else offered[tag])]
    if among and tag not in offered:
        return quoted(tag, among)
    choices = " or ".join(f'"{name}"' for name in offered if offered[name])
    raise TagError(f'This code cell has no "{tag}". Its tag can be {choices}.')


def _kind(part: Passage | Output) -> str:
    if isinstance(part, Output):
        return part.kind
    return "answer" if part.fold in ANSWER_FOLDS else "prose"


def _html(step: list[Placed], picture: Callable[[int], str]) -> Iterator[str]:
    for (cell, kind), group in groupby(step, lambda placed: (placed[0], _kind(placed[1]))):
        parts = [part for _, part in group]
        if words := [part for part in parts if isinstance(part, Passage)]:
            yield f'<div class="{kind}">{markup.blocks(words)}</div>'
        else:
            yield picture(cell) if kind == "picture" else markup.preformatted(parts[0].text)
