"""Passages and the outputs of cells, as HTML for a slide."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from html import escape
from itertools import groupby
from operator import attrgetter
from typing import Any

from markdown_it import MarkdownIt
from mdit_py_plugins.dollarmath import dollarmath_plugin

from .passages import Passage

# A lesson breaks its formulas to fit a narrow window: before a step's reason, and within a sum.
_BEFORE_REASON = re.compile(r"\\\\\s*&\\qquad(?=\{\\small)")
_SUM_GOES_ON = re.compile(r"\s*&(?:\{\}|\\q?quad|\s)*(?=[-+])")
_COUNTS_LINES = re.compile(r"\blines?\b")
_UNBROKEN = r'<span class="unbroken">\g<0></span>'


def _mathematics(tex: str, options: dict[str, Any]) -> str:
    return escape(rf"\[{tex}\]" if options["display_mode"] else rf"\({tex}\)")


_MARKDOWN = MarkdownIt("commonmark", {"html": False}).enable("table")
_MARKDOWN.use(dollarmath_plugin, renderer=_mathematics)


def inline(text: str) -> str:
    """A line of Markdown. A link to a notebook leads to that lesson's page."""
    html = _MARKDOWN.renderInline(_relinked(text))
    # A browser would break a line between a formula and its full stop.
    return re.sub(r'<span class="math inline">[^<]*</span>[.,;:?)]+', _UNBROKEN, html)


def blocks(passages: Sequence[Passage]) -> str:
    """Passages, inside the quotation blocks, lists and tables from which they come."""
    # Words such as "the first line" hold only while a sum is broken where it was typed.
    formula = partial(_formula, join=not any(_COUNTS_LINES.search(p.text) for p in passages))
    parts = []
    for quotation, group in groupby(passages, attrgetter("quotation")):
        within = list(group)
        if quotation is None:
            parts.append(_items(within, formula))
        else:  # no part of a result is shown without the label that says how firm it is
            label = "" if within[0].text.startswith(quotation[1]) else quotation[1]
            parts.append(f"<blockquote>{_items(within, formula, label, run_on=True)}</blockquote>")
    return "\n".join(parts)


def preformatted(text: str) -> str:
    return f"<pre>{escape(text.rstrip())}</pre>"


def _items(
    passages: list[Passage], formula: Callable[[str], str], label: str = "", *, run_on: bool = False
) -> str:
    parts: list[str] = []
    for item, group in groupby(passages, attrgetter("item")):
        content = _paragraphs(
            list(group), formula, "" if parts else label, run_on or item is not None
        )
        if item is not None:
            opens, closes = (f'ol start="{item[1]}"', "ol") if item[1] else ("ul", "ul")
            content = f"<{opens}><li>{content}</li></{closes}>"
        parts.append(content)
    return "".join(parts)


def _paragraphs(
    passages: list[Passage], formula: Callable[[str], str], label: str, run_on: bool
) -> str:
    """Each sentence starts a line, unless it is part of a result or of a list's item."""
    parts = [f"<p>{inline(label)}</p>"] if label and passages[0].kind != "sentence" else []
    for (_, kind), group in groupby(passages, attrgetter("block", "kind")):
        within = list(group)
        texts = [passage.text for passage in within]
        if kind == "formula":
            parts += map(formula, texts)
        elif kind == "sentence":
            if label and not parts:
                texts[0] = f"{label} {texts[0]}"
            lines = [" ".join(texts)] if run_on else _lines(texts)
            parts.append(f"<p>{' '.join(f'<span>{inline(line)}</span>' for line in lines)}</p>")
        else:
            parts.append(_MARKDOWN.render(_relinked("\n".join([within[0].header, *texts]))))
    return "".join(parts)


def _lines(sentences: list[str]) -> list[str]:
    """A last "Then" or "By (4.2)," only leads into a formula, and gets no line of its own."""
    *before, last = sentences
    if before and len(last.split()) <= 2:
        return [*before[:-1], f"{before[-1]} {last}"]
    return sentences


def _formula(text: str, *, join: bool) -> str:
    """A slide is wide and low, so offer the formula unbroken too. slides.js shows one form."""
    tall = text.strip("$")
    rows: list[str] = []
    for row in _BEFORE_REASON.sub("&& ", tall).split(r"\\"):
        goes_on = join and _SUM_GOES_ON.match(row)
        if goes_on and "&&" not in rows[-1] and not rows[-1].rstrip().endswith(","):
            rows[-1] += row[goes_on.end() :]
        else:
            rows.append(row)
    wide = r"\\".join(rows)
    forms = "".join(rf"<div>\[{escape(tex)}\]</div>" for tex in dict.fromkeys([wide, tall]))
    return f'<div class="formula">{forms}</div>'


def _relinked(text: str) -> str:
    return re.sub(r"\]\((\w+)\.ipynb(?:[^()\s]|\(\S*?\))*\)", r"](../notebooks/\1.html)", text)
