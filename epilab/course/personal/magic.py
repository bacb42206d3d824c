"""The ``%%formulas`` cell, which shows a student how their answers will be read."""

from epilab.course.personal.formulas import ANSWERS, MAGIC, Formulas, formulas_in
from epilab.course.personal.judging import judge
from epilab.errors import EpilabError
from epilab.models.features import STANDARD
from epilab.models.model import Model, require_model


def accept_formulas(model: Model) -> None:
    """Let this notebook's ``%%formulas`` cells typeset answers, and try them on your model."""
    from IPython.core.getipython import get_ipython
    from IPython.display import display

    require_model(model, "accept_formulas", handles=STANDARD)
    if (shell := get_ipython()) is None:
        raise EpilabError("accept_formulas works only in a notebook. Open yours in JupyterLab.")
    formulas = Formulas(model)

    def read(line: str, cell: str) -> None:
        names = formulas.add(f"{line}\n{cell}")
        for problem in formulas.ignored:
            print(f"Ignored: {problem}")
        for answer in filter(names.__contains__, ANSWERS):
            try:
                display(formulas.expression(answer))
            except EpilabError as error:
                print(f"{answer}: {error}")
            else:
                print(f"{answer}, at the values above: {judge(answer, formulas, [model]).reason}")

    shell.register_magic_function(read, "cell", MAGIC)
    if _without_comments_above not in shell.input_transformers_cleanup:
        shell.input_transformers_cleanup.append(_without_comments_above)


def _without_comments_above(lines: list[str]) -> list[str]:
    """IPython knows a cell magic only on the first line."""
    text = formulas_in("".join(lines))
    return lines if text is None else f"%%{MAGIC}{text}".splitlines(keepends=True)
