"""Cut a Markdown cell into passages, and find the ones that a slide quotes.

A passage is a sentence, a displayed formula, a row of a table or a block of code.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from markdown_it import MarkdownIt
from markdown_it.tree import SyntaxTreeNode
from mdit_py_plugins.dollarmath import dollarmath_plugin

THROUGH = " … "  # between the quotations of a run's first and last passages
END = "end"  # the sections that close a lesson have no number

_PARSER = MarkdownIt("commonmark").enable("table").use(dollarmath_plugin)
# A full stop inside one of these ends no sentence.
_UNBROKEN = re.compile(
    r"\$[^$]+\$|`[^`]+`|\[[^\]$]*\]\(\S+\)|\*\*.+?\*\* ?"  # mathematics, code, a link, a label
    r"|\b(?:et al|Figs?|Eqs?|pp?|e\.g|i\.e|[A-Z])\. "
)
_GAP = re.compile(r"""(?:(?<=[.?!])|(?<=[.?!][")*]))\s+(?![a-z∎])""")


class TagError(ValueError):
    """A slide's tag does not fit its cell."""


@dataclass(frozen=True)
class Passage:
    """A passage, and what it stands in. A block is known by the line on which it starts."""

    text: str = ""
    kind: str = "sentence"  # or "formula", "row" or "code"
    block: int = 0  # its paragraph or table
    header: str = ""  # a row's table starts with these two lines
    item: tuple[int, str] | None = None  # its list item, and that item's number if it has one
    quotation: tuple[int, str] | None = None  # its quotation block, and that block's label
    fold: str = ""  # its fold's title
    section: str = ""  # its section's number, if that section starts in this cell


def passages(source: str) -> list[Passage]:
    """The passages of a Markdown cell, in order. Headings are left out."""
    found: list[Passage] = []
    folds, section = [""], ""
    for node in SyntaxTreeNode(_PARSER.parse(source)).children:
        if node.type == "html_block":
            for title, closes in re.findall(r"<summary>(.*?)</summary>|(</details>)", node.content):
                folds = folds[:-1] if closes else [*folds, title]
        elif node.type == "heading":
            if node.tag == "h2":
                number = node.children[0].content.partition(".")[0]
                section = number if number.isdigit() else END
        else:
            found += _within(node, Passage(fold=folds[-1], section=section), source.split("\n"))
    return found


def quoted(tag: str, among: list[Passage]) -> list[Passage]:
    """The passage that starts with the words `tag`, or the run of them that "A … B" names."""
    ends = [_place(words, among) for words in tag.split(THROUGH)]
    if ends != sorted(set(ends)) or len(ends) > 2:
        raise TagError(f'"{tag}" must quote a first passage, and then one later passage.')
    return among[ends[0] : ends[-1] + 1]


def opening(place: int, among: list[Passage]) -> str:
    """The text from a passage onwards, so that a quotation can tell two short passages apart."""
    return " ".join(" ".join(passage.text for passage in among[place:]).split())


def _place(words: str, among: list[Passage]) -> int:
    start = " ".join(words.split())
    places = [place for place in range(len(among)) if opening(place, among).startswith(start)]
    if not places:
        raise TagError(f'No passage starts with "{words}". Quote its first words as they now are.')
    if len(places) > 1:
        raise TagError(f'{len(places)} passages start with "{words}". Quote more words.')
    return places[0]


def _within(node: SyntaxTreeNode, around: Passage, lines: list[str]) -> Iterator[Passage]:
    first, last = node.map or (0, 0)
    here = replace(around, block=first)
    if node.type == "paragraph":
        for sentence in _sentences(node.children[0].content):
            yield replace(here, text=sentence)
    elif node.type == "math_block":
        yield replace(here, kind="formula", text=f"$${node.content}$$")
    elif node.type == "fence":
        yield replace(here, kind="code", text=f"```{node.info}\n{node.content}```")
    elif node.type == "table":
        rows = [line.lstrip("> ") for line in lines[first:last]]
        for row in rows[2:]:
            yield replace(here, kind="row", text=row, header="\n".join(rows[:2]))
    else:
        if node.type == "blockquote":
            label = re.search(r"\*\*.+?\*\*", lines[first])
            here = replace(here, quotation=(first, label[0] if label else ""))
        elif node.type == "list_item":
            here = replace(here, item=(first, node.info))
        for child in node.children:
            yield from _within(child, here, lines)


def _sentences(paragraph: str) -> list[str]:
    masked = _UNBROKEN.sub(lambda found: "X" * len(found[0]), paragraph)
    gaps = [gap.end() for gap in _GAP.finditer(masked)]
    outside_italics = [gap for gap in gaps if masked.count("*", 0, gap) % 2 == 0]
    cuts = [0, *outside_italics, len(paragraph)]
    return [paragraph[start:end].strip() for start, end in zip(cuts, cuts[1:], strict=False)]
