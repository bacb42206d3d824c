"""A course's settings. Each is a default, which gives way to the lecturer's and to a hub's."""

import logging
import os
import sysconfig
from contextvars import ContextVar
from copy import deepcopy
from pathlib import Path
from typing import Any

from jupyter_core.paths import jupyter_config_path
from nbgrader.converters import Autograde
from nbgrader.exchange.default import Exchange
from nbgrader.preprocessors import Execute, SaveAutoGrades
from traitlets.config import Application, Config

CONFIG = "nbgrader_config.py"
_COURSE_ID = "epilab"
_DEFAULTS: dict[tuple[str, str], Any] = {
    ("CourseDirectory", "course_id"): _COURSE_ID,
    # Seconds before a cell is interrupted. The assignments promise a minute.
    ("Execute", "timeout"): 60,
    # nbgrader gives no marks to a test that writes to stderr, as a harmless warning does.
    ("Execute", "extra_arguments"): [
        "--HistoryManager.hist_file=:memory:",
        "--IPKernelApp.exec_lines=import warnings; warnings.simplefilter('ignore')",
    ],
    # Classes are given by name, since Formgrader shows its settings as JSON.
    ("Autograde", "exporter_class"): f"{__package__}.submissions.Submissions",
    ("ExportApp", "plugin_class"): f"{__package__}.export.CheckedExport",
}
_EXCHANGE = {
    "list": f"{__package__}.exchange.Listing",
    "release_assignment": f"{__package__}.exchange.Release",
    "release_feedback": f"{__package__}.exchange.Feedback",
}
_STEPS = {
    Execute: ["epilab.course.personal.marking.Mark"],
    SaveAutoGrades: ["nbgrader.preprocessors.SaveAutoGrades", f"{__package__}.doubts.Flag"],
}
_reading_outer = ContextVar("reading_outer", default=False)


def add_defaults(c: Config, folder: Path) -> None:
    """Complete the settings `c`, which come from a file in `folder`."""
    if _reading_outer.get():  # the lecturer has a copy of the course's file in ~/.jupyter
        return
    _put_scripts_on_path()
    given = _outer()
    _withdraw_old_defaults(c, given)
    given.merge(deepcopy(c))
    for (section, name), value in _DEFAULTS.items():
        if section != "Execute" or name not in given.ExecutePreprocessor:  # its base class
            _set_default(c, given, section, name, value)
    c.Autograde.autograde_preprocessors = _steps(given)
    if not given.ExchangeFactory:  # otherwise the exchange is another's, and may not be a folder
        c.ExchangeFactory.update(_EXCHANGE)
        own = Path(given.CourseDirectory.get("root") or folder).absolute() / "exchange"
        if "root" not in given.Exchange and (own.is_dir() or not _has_system_exchange()):
            c.Exchange.root = str(own)


def settings_of(course: Path) -> Config:
    """The settings that nbgrader has when it starts in `course`."""
    settings = _outer()
    settings.merge(_read(CONFIG, [str(course.absolute())]))
    return settings


def under_hub() -> bool:
    return "JUPYTERHUB_USER" in os.environ or "JUPYTERHUB_API_URL" in os.environ


def _set_default(c: Config, given: Config, section: str, name: str, value: Any) -> None:
    if name not in given[section]:
        c[section][name] = deepcopy(value)
    elif hasattr(given[section][name], "get_value"):  # an append, say, which adds to ours
        c[section][name] = given[section][name].get_value(deepcopy(value))


def _steps(given: Config) -> list[Any]:
    steps = given.Autograde.get("autograde_preprocessors")
    if not isinstance(steps, list):
        usual = Autograde.class_traits()["autograde_preprocessors"].default()
        steps = usual if steps is None else steps.get_value(usual)
    ours = _STEPS | {f"nbgrader.preprocessors.{old.__name__}": new for old, new in _STEPS.items()}
    named = [new for step in steps for new in ours.get(step, [step])]
    return [*dict.fromkeys(map(_by_name, named))]


def _by_name(step: Any) -> Any:
    stock = isinstance(step, type) and step.__module__.startswith(("nbgrader.", "nbconvert."))
    return f"{step.__module__}.{step.__name__}" if stock else step


def _withdraw_old_defaults(c: Config, outer: Config) -> None:
    """epilab 0.2 wrote its defaults into the course's file, where they would beat a hub's."""
    if c.OverwriteCells.get("add_missing_cells") is not True:  # which no later file sets
        return
    in_use = Path(_exchange_root(outer), _COURSE_ID)  # students' work may be waiting there
    for (section, name), value in _DEFAULTS.items():
        if c[section].get(name) == value and not (name == "course_id" and os.path.isdir(in_use)):
            del c[section][name]


def _exchange_root(settings: Config) -> str:
    return settings.Exchange.get("root") or Exchange.class_traits()["root"].default()


def _has_system_exchange() -> bool:
    return under_hub() or os.access(_exchange_root(Config()), os.W_OK)


def _put_scripts_on_path() -> None:
    """nbgrader runs alembic, which is off the PATH unless its virtual environment was activated.

    Formgrader reads the settings again for each page, and 0.2's file adds to PATH each time.
    """
    folders = [sysconfig.get_path("scripts"), *os.get_exec_path()]
    os.environ["PATH"] = os.pathsep.join(dict.fromkeys(folders))


def _outer() -> Config:
    """The settings of the machine and of the account, which is where a hub puts its own."""
    token = _reading_outer.set(True)
    try:
        settings = _read("jupyter_config", jupyter_config_path())
        settings.merge(_read(CONFIG, jupyter_config_path()))
        return settings
    finally:
        _reading_outer.reset(token)


def _read(name: str, folders: list[str]) -> Config:
    reader = Application(log=logging.getLogger(__name__))  # its own would reset all logging
    reader.load_config_file(name, folders)
    return reader.config
