"""The decks' contents, and the tags that choose them. tests/browser/test_decks.py measures them."""

import re
import runpy
import subprocess
import sys
from itertools import dropwhile
from pathlib import Path

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook, new_output

ROOT = Path(__file__).parents[2]
sys.path.insert(0, str(ROOT / "docs" / "extensions"))

from slides.deck import Output, slides, stored  # noqa: E402
from slides.pages import write_deck  # noqa: E402
from slides.passages import Passage, TagError, passages  # noqa: E402

LESSONS = sorted((ROOT / "notebooks").glob("[0-9][0-9]*_*.ipynb"))
THEOREMS = ("**Theorem", "**Lemma", "**Proved here", "**Stated by")
PREDICTIONS = 3  # the fewest that a lesson makes. A long one has more than 25 slides can hold.
each_lesson = pytest.mark.parametrize("path", LESSONS, ids=lambda path: path.stem)

CELL = r"""## 2. A section (5 min)

Cai et al. draw Fig. 4 with $a = 0.5$. Is it <b>right</b>?
See [01 · Hosts](01_hosts.ipynb#1.-A-(5-min)).

> **Heuristic.** It is. The reason follows. Then
>
> $$x < 1.$$

3. **Step.** One. Two.
4. Three.

| Name | Value |
|---|---|
| first | 1 |
| second | 2 |

Then

$$
\begin{aligned}
y &= a \\
&\qquad{\small \text{by definition}} \\[4pt]
&= b \\
&+ c
\end{aligned}
$$

*See the last line. It adds.* Good.

**Predict.** Up? Or down?
"""


def lesson_of(*cells):
    return new_notebook(cells=[new_markdown_cell("# 99 · Test"), *cells])


def prose(source, *tags):
    return new_markdown_cell(source, metadata={"slides": list(tags)})


def printing(text, *tags):
    outputs = [new_output("stream", text=text)]
    return new_code_cell("print(x)", outputs=outputs, metadata={"slides": list(tags)})


def shown(*tags):
    [step] = slides(lesson_of(prose(CELL, "# A", *tags)))[1].html(None)
    return step


def texts(parts):
    return [part.text for _, part in parts]


@each_lesson
def test_a_deck_has_the_question_diagram_theorems_predictions_and_explorers(path):
    lesson = nbformat.read(path, as_version=4)
    deck = slides(lesson)
    parts = [part for slide in deck for part in slide.parts]
    assert 12 <= len(deck) <= 25
    assert re.search(r"\?|question", " ".join(texts(deck[0].parts)))
    assert deck[-1].title == "What to remember"
    assert sum(text.startswith("**Predict.**") for text in texts(parts)) >= PREDICTIONS
    pictured = [lesson.cells[place].source for place, part in parts if part == Output("picture")]
    assert any("diagram" in source for source in pictured)
    for place, cell in enumerate(lesson.cells):
        if stored(cell, "text/plain").startswith("<explorer"):
            assert (place, Output("picture")) in parts, f"the explorer of cell {place}"
        elif cell.cell_type == "markdown" and not cell.metadata.get("tags"):
            for passage in passages(cell.source):
                assert (place, passage) in parts or not passage.text.startswith(THEOREMS)


@each_lesson
def test_no_answer_or_result_is_shown_with_its_prediction(path):
    for slide in slides(nbformat.read(path, as_version=4)):
        for step in slide.steps():
            for _, part in dropwhile(lambda placed: "**Predict." not in placed[1].text, step):
                assert isinstance(part, Passage) and part.fold != "What happened", slide.title


@each_lesson
def test_a_deck_shows_each_equation_of_its_lesson_that_it_cites(path):
    deck = slides(nbformat.read(path, as_version=4))
    text = " ".join(text for slide in deck for text in texts(slide.parts))
    number = path.name.partition("_")[0].removeprefix("0")
    cited = re.findall(rf"\(({number}\.\d+[a-z]?)\)", text)
    assert set(cited) - set(re.findall(r"\\tag\{(.*?)\}", text)) == set()


def test_a_tag_picks_one_sentence_whatever_full_stops_it_holds():
    assert re.sub("<.*?>", "", shown("Cai et")) == r"Cai et al. draw Fig. 4 with \(a = 0.5\)."


def test_a_lessons_text_is_escaped_and_its_links_lead_to_the_site():
    html = shown("Is it … See")
    assert "&lt;b&gt;right" in html and 'href="../notebooks/01_hosts.html"' in html


def test_a_part_of_a_result_list_or_table_keeps_its_label_number_or_header():
    assert re.search(r"<blockquote>.*Heuristic\.</strong> The reason", shown("The reason"))
    assert re.search(r"<blockquote>.*Heuristic.*x &lt; 1", shown("$$x"))
    assert '<ol start="4">' in shown("Three")
    assert re.findall(r"<t[hd]>(\w+)", shown("| second")) == ["Name", "Value", "second", "2"]


def test_a_formula_is_offered_unbroken_and_then_as_it_was_typed():
    wide, tall = re.findall(r"<div>(.*?)</div>", shown(r"$$ \begin{aligned} y"), re.S)
    assert (wide.count(r"\\"), tall.count(r"\\")) == (1, 3)
    layout = r"\\\\|&amp;|\\qquad|\s"
    assert re.sub(layout, "", wide) == re.sub(layout, "", tall)


def test_a_sum_stays_broken_where_the_slide_counts_its_lines():
    wide = re.search(r"<div>(.*?)</div>", shown(r"$$ \begin{aligned} y … *See"), re.S)[1]
    assert wide.count(r"\\") == 2


def test_italics_are_not_cut_in_two():
    assert "<em>See the last line. It adds.</em>" in shown("*See")


def test_a_prediction_waits_for_a_key_and_a_title_can_be_returned_to():
    answer = "<details><summary>What happened</summary>\n\nUp.\n\n</details>\n\nAn aside."
    lesson = lesson_of(
        prose(CELL, "# A", "Three", "# B", "**Predict.** … Or down"),
        printing("1 < 2", "printout"),
        prose(answer, "Up", "# A", "An aside"),
    )
    title, first, second = slides(lesson)
    assert (title.title, first.section) == ("99 · Test", "2")
    assert list(map(texts, first.steps())) == [["Three.", "An aside."]]
    assert list(map(texts, second.steps())) == [["**Predict.** Up?", "Or down?"], ["1 < 2", "Up."]]


@pytest.mark.parametrize(
    ("cell", "complaint"),
    [
        (prose(CELL, "Cai and others"), 'No passage starts with "Cai and others"'),
        (prose(CELL, "draw Fig. 4"), "No passage starts with"),
        (prose(CELL, "Then"), "2 passages start with"),
        (prose(CELL, "Three … Cai"), "one later passage"),
        (prose(CELL, "# Bare"), '"Bare" is empty'),
        (new_markdown_cell(CELL, metadata={"slides": "Cai"}), "must be a list"),
        (printing("1", "picture"), 'has no "picture". Its tag can be "printout" or "code"'),
    ],
)
def test_a_tag_that_does_not_fit_its_cell_is_refused(cell, complaint):
    with pytest.raises(TagError, match=complaint):
        slides(lesson_of(cell))


def test_a_deck_has_the_lessons_text_alternatives_and_an_explorers_frames(tmp_path):
    lesson = nbformat.read(LESSONS[0], as_version=4)
    diagram, explorer = [i for i, cell in enumerate(lesson.cells) if stored(cell, "image/png")][:2]
    write_deck(LESSONS[0], tmp_path, {explorer: "<stored-explorer>"}.get)
    html = (tmp_path / "slides" / f"{LESSONS[0].stem}.html").read_text(encoding="utf-8")
    assert f'alt="{lesson.cells[diagram].metadata.mystnb.image.alt[:20]}' in html
    assert html.count("<stored-explorer>") == 1 and f"-{explorer}.png" not in html


def test_the_refresher_keeps_tags_and_text_alternatives_and_nothing_unknown():
    tidy = runpy.run_path(str(ROOT / "tools" / "refresh_notebooks.py"))["tidy"]
    kept = {"slides": ["# A", "Cai"], "mystnb": {"image": {"alt": "A curve."}}}
    lesson = tidy(lesson_of(new_markdown_cell(CELL, metadata=kept | {"scrolled": True})))
    assert lesson.cells[-1].metadata == kept


@pytest.mark.slow
def test_the_build_links_to_decks_and_reports_a_tag_that_an_edit_has_broken(tmp_path):
    for folder in "docs", "notebooks":
        (tmp_path / folder).mkdir()
    link = '[slides](../notebooks/98_good.ipynb "deck")'
    (tmp_path / "docs" / "index.md").write_text(f"# Manual\n\n{link}\n")
    for name, tag in ("98_good", "Three"), ("99_edited", "Four"):
        nbformat.write(lesson_of(prose(CELL, "# A", tag)), tmp_path / f"notebooks/{name}.ipynb")
    site = tmp_path / "site"
    command = [sys.executable, "-m", "sphinx", "-q", "-c", ROOT / "docs", tmp_path, site]
    build = subprocess.run([*command, "-D", "frames=none"], capture_output=True, text=True)
    assert re.search(r'99_edited.*WARNING: slides: cell 1 .* starts with "Four"', build.stderr)
    assert [deck.name for deck in site.glob("slides/*.html")] == ["98_good.html"]
    for page in "docs/index", "notebooks/98_good":
        assert 'href="../slides/98_good.html"' in (site / f"{page}.html").read_text("utf-8")
