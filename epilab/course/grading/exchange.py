"""nbgrader's exchange, as the lecturer uses it. Students need only nbgrader's own."""

import os
import shutil
import stat
import sys
from pathlib import Path

from nbgrader.exchange.default import (
    Exchange,
    ExchangeList,
    ExchangeReleaseAssignment,
    ExchangeReleaseFeedback,
)
from nbgrader.preprocessors import Execute
from nbgrader.utils import notebook_hash, temp_attrs

from epilab.course.grading.files import folders_of
from epilab.course.grading.settings import CONFIG, settings_of, under_hub
from epilab.course.personal import handouts
from epilab.errors import EpilabError

#: nbgrader wants everyone to be able to write there. The sticky bit keeps one student from moving
#: the course's folder away.
_OPEN = stat.S_ISVTX | 0o777
_READABLE = 0o644
_SECRET = "submission_secret.txt"  # from which a student's nbgrader finds their feedback
_STUDENTS_CONFIG = """\
# Put this file in the folder where you start JupyterLab, or else in ~/.jupyter.
c = get_config()  # noqa: F821
c.Exchange.root = {root!a}
c.CourseDirectory.course_id = {course_id!a}

# Validate then runs your notebook as marking will.
c.Execute.timeout = {timeout!a}
c.Execute.extra_arguments = {arguments!a}
"""


class Listing(ExchangeList):
    """Formgrader lists the exchange for each page, and hides its buttons if there is none."""

    def ensure_root(self) -> None:
        _make_root(self)
        super().ensure_root()


class Release(ExchangeReleaseAssignment):
    """Also write the students' settings, and the models of the personal assignment."""

    def ensure_root(self) -> None:
        _make_root(self)
        super().ensure_root()

    def copy_files(self) -> None:
        files = {}
        if Path(self.src_path, f"{handouts.NAME}.ipynb").is_file():
            try:
                files = handouts.for_exchange(Path(self.coursedir.root), Path(self.src_path))
            except EpilabError as error:
                self.fail(str(error))
        super().copy_files()
        for name, text in files.items():
            _publish(Path(self.dest_path, name), text)
        run, root = Execute(config=self.config), os.path.abspath(self.root)
        text = _STUDENTS_CONFIG.format(
            root=root,
            course_id=self.coursedir.course_id,
            timeout=run.timeout,
            arguments=run.extra_arguments,
        )
        _publish(Path(self.course_path, CONFIG), text)
        if not under_hub():
            self.log.info(_for_students(Path(self.course_path)))
            if problem := _access(Path(root), Path(self.coursedir.root)):
                self.log.warning(problem)


class Feedback(ExchangeReleaseFeedback):
    """Pass over work that came by another way, and reach a student who renamed their notebook."""

    def ensure_root(self) -> None:
        _make_root(self)
        super().ensure_root()

    def copy_files(self) -> None:
        course = self.coursedir
        excluded = {*filter(None, course.student_id_exclude.split(","))}
        wanted = course.student_id or "*"
        pages = {}
        for student, folder in folders_of(course, course.feedback_directory, course.assignment_id):
            if wanted not in ("*", student) or student in excluded:
                continue
            if (folder / _SECRET).is_file() and (folder / "timestamp.txt").is_file():
                pages[student] = sorted(folder.glob("*.html"))
            else:
                excluded.add(student)
                self.log.warning(
                    "%s did not submit through the exchange. Send them what is in %s.",
                    *(student, folder),
                )
        with temp_attrs(course, student_id_exclude=",".join(excluded)):
            super().copy_files()
        for student, found in pages.items():
            if len(found) == 1:
                self._release_under_other_names(student, found[0])

    def _release_under_other_names(self, student: str, page: Path) -> None:
        course, secret = self.coursedir, page.with_name(_SECRET).read_text()
        folder = course.format_path(course.submitted_directory, student, course.assignment_id)
        if not Path(folder, f"{page.stem}.ipynb").exists():
            for notebook in Path(folder).glob("*.ipynb"):
                name = notebook_hash(secret=secret, notebook_id=notebook.stem)
                shutil.copy(page, Path(self.dest_path, f"{name}.html"))


def advice(course: Path) -> list[str]:
    """What a lecturer needs to know about the exchange of the course in this folder."""
    if sys.platform == "win32":
        return ["nbgrader has no exchange on Windows, so send and collect the files yourself."]
    settings = settings_of(course)
    ours = settings.ExchangeFactory.get("release_assignment") == f"{__name__}.{Release.__name__}"
    if under_hub() or not ours:
        return []
    root = course.absolute() / Exchange(config=settings).root
    students = _for_students(root / settings.CourseDirectory.course_id)
    return [f"The exchange is {root}. {students}", *filter(None, [_access(root, course)])]


def _for_students(folder: Path) -> str:
    return f"After a release, students copy {folder / CONFIG} to where they start JupyterLab."


def _access(root: Path, course: Path) -> str:
    """A warning, unless other accounts can reach the exchange and cannot reach the course."""
    move = f"set c.Exchange.root in {CONFIG} to a shared folder outside the course"
    if closed := _closed(root.resolve().parent):
        return f"Other accounts cannot enter {closed}. For them to use the exchange, {move}."
    if not _closed(course.resolve()):
        first = f"{move}, and " if root.resolve().is_relative_to(course.resolve()) else ""
        return (
            "Other accounts can read the course, with its solutions, submissions and marks. "
            f"If students have accounts here, {first}run: chmod go-rwx {course.absolute()}"
        )
    return ""


def _closed(folder: Path) -> Path | None:
    """The first folder on the way to this one that only its owner and group may enter."""
    way = [path for path in [*reversed(folder.parents), folder] if os.path.isdir(path)]
    return next((path for path in way if not path.stat().st_mode & stat.S_IXOTH), None)


def _make_root(exchange: Exchange) -> None:
    if not os.path.lexists(exchange.root) and not under_hub():
        try:
            os.makedirs(exchange.root)
            os.chmod(exchange.root, _OPEN)
        except OSError as error:
            exchange.fail(
                f"Cannot make the exchange {exchange.root}: {error.strerror}. "
                f"Have it made, or set c.Exchange.root in {CONFIG} to another folder."
            )


def _publish(path: Path, text: str) -> None:
    path.unlink(missing_ok=True)  # it may be an assistant's
    path.write_text(text, encoding="utf-8")
    path.chmod(_READABLE)
