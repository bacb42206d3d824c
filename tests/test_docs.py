"""The manual: its examples run and say what is true, and its site builds for use offline."""

import ast
import importlib
import io
import re
import subprocess
import sys
import tokenize
from contextlib import redirect_stdout
from pathlib import Path
from urllib.parse import unquote

import pytest

import epilab as el

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LESSONS = sorted((ROOT / "notebooks").glob("[0-9][0-9]*_*.ipynb"))


def read(path):
    return path.read_text(encoding="utf-8")


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", read(page), re.M | re.S)


def run(code, namespace):
    """Run an example, and hold each bare expression to the comment that ends its line."""
    tokens = tokenize.generate_tokens(io.StringIO(code).readline)
    comments = {t.start[0]: t.string[1:].strip() for t in tokens if t.type == tokenize.COMMENT}
    for statement in ast.parse(code).body:
        source, comment = ast.unparse(statement), comments.get(statement.end_lineno)
        if comment is None or not isinstance(statement, ast.Expr):
            exec(source, namespace)
            continue
        with redirect_stdout(io.StringIO()) as printed:
            value = eval(source, namespace)
        if source.startswith("print("):
            for number in re.findall(r"\d+\.\d+", comment):
                assert number in printed.getvalue(), source
        else:
            assert agrees(value, comment.split(": ")[0]), f"{source} is {value}, not {comment}"


def agrees(value, claim):
    text = claim.removeprefix("about ")
    try:
        claimed = ast.literal_eval(text)
    except (SyntaxError, ValueError):  # words, unless they start as a number does
        return not re.match(r"[-−]?\d", text)
    if text != claim:
        return float(value) == pytest.approx(claimed, rel=0.03)
    if isinstance(claimed, float):
        return round(float(value), len(text.partition(".")[2])) == claimed
    return bool(value == claimed)


@pytest.mark.slow
@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: page.name)
def test_examples_run_and_their_comments_are_true(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for code in examples(page):
        run(code, namespace)


@pytest.mark.parametrize(
    "code",
    [
        "2/3  # 0.66",
        "2/3  # about 0.7: why",
        "2/3  # 0.5 or so",
        "1 > 2  # True",
        "print(1)  # 1.5",
    ],
)
def test_a_false_comment_is_caught(code):
    with pytest.raises(AssertionError):
        run(code, {})


def commands(page, shell):
    return re.findall(rf"^```{shell}\n(.*?)\n```", read(page), re.M | re.S)


def for_windows(line):
    """Windows PowerShell 5.1 has no &&, and its scripts for activating are switched off."""
    line = line.replace("python3", "py").replace(".venv/bin/", ".\\.venv\\Scripts\\")
    return line.replace(" && ", "\n")


def test_each_command_to_install_has_its_lines_for_windows():
    readme, page = ROOT / "README.md", ROOT / "docs" / "installing.md"
    lab, tests = commands(readme, "sh")
    assert commands(readme, "powershell") == [for_windows(lab), for_windows(tests)]
    assert (commands(page, "sh"), commands(page, "powershell")) == ([lab], [for_windows(lab)])
    assert not any("&&" in block for page in PAGES for block in commands(page, "console"))


def test_ci_runs_the_readmes_line_for_the_tests():
    pattern = re.search(r"grep -m1 '(.*)' README.md", read(ROOT / ".ci" / "run"))[1]
    found = re.search(pattern + ".*", read(ROOT / "README.md"), re.M)[0]
    assert found == commands(ROOT / "README.md", "sh")[1]


def test_the_cited_tests_exist():
    cited = set(re.findall(r"`(test_\w+)`", read(ROOT / "docs" / "papers.md")))
    suite = "".join(map(read, (ROOT / "tests").rglob("test_*.py")))
    assert cited and cited - set(re.findall(r"^def (test_\w+)", suite, re.M)) == set()


def test_the_table_of_limits_is_the_codes():
    rows = re.findall(r"\| ([\d,e]+) \| `(\w+\.\w+)` \|", read(ROOT / "docs" / "models.md"))
    limits = {}
    for path in (ROOT / "epilab").rglob("*.py"):
        for name in re.findall(r"^(_?MAX_\w+) =", read(path), re.M):
            module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
            limits[f"{path.stem}.{name}"] = getattr(module, name)
    assert {name: float(value.replace(",", "")) for value, name in rows} == limits


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    command = [sys.executable, "-m", "sphinx", "-q", "-W", "-c", "docs", ".", folder]
    command += ["-D", "frames=none"]  # tests/browser/test_site.py builds some
    build = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert build.returncode == 0, build.stderr
    return folder


@pytest.mark.slow
def test_the_site_has_every_page_and_lesson_with_its_solutions(site):
    for page in PAGES[1:]:
        assert (site / "docs" / f"{page.stem}.html").exists()
    for lesson in LESSONS:
        html = read(site / "notebooks" / f"{lesson.stem}.html")
        assert html.count("<summary>") == read(lesson).count("<summary>") > 0
        assert html.count("<img") >= read(lesson).count('"image/png"') > 0


@pytest.mark.slow
def test_the_site_loads_and_links_only_files_of_its_own(site):
    for page in site.rglob("*.html"):
        for tag, address in re.findall(r'<(\w+)\b[^>]*? (?:src|href)="([^"#?]+)', read(page)):
            if not (tag == "a" and address.startswith("https://")):
                assert (page.parent / unquote(address)).is_file(), f"{address} in {page.name}"
    for sheet in site.rglob("*.css"):
        assert not re.search(r"""(url\(|@import )["']?(https?:)?//""", read(sheet)), sheet.name


@pytest.mark.slow
def test_every_picture_has_a_text_alternative(site):
    """Sphinx gives a picture that has none its file's path, which is one word."""
    for page in site.glob("*/**/*.html"):  # those at the top are Sphinx's own
        for tag in re.findall(r"<img\b[^>]*>", read(page)):
            alt = re.search(r'\balt="([^"]*)"', tag)
            assert alt and len(alt[1].split()) >= 10, f"{tag[:200]} in {page.name}"


@pytest.mark.slow
def test_the_reference_has_every_public_name(site):
    found = set(re.findall(r'id="(?:module-)?(epilab[\w.]*)"', read(site / "docs" / "api.html")))
    papers = [getattr(el.papers, name) for name in el.papers.__all__]
    modules = [el, el.plot, el.data, el.papers, *papers]
    public = {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    assert public - found == {"epilab.__version__"}
