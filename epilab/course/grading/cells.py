"""Putting a submission's cells in order: none missing, none twice, and each test after its answer.

Nothing that a student wrote is dropped, and their own cells keep the order that they gave them.
"""

import re
from collections.abc import Collection
from copy import deepcopy
from dataclasses import dataclass, field

from nbformat import NotebookNode
from nbgrader.utils import compute_checksum, is_grade, is_solution

_GONE = "This cell was missing from the submission."


@dataclass
class Template:
    """A notebook as it was set.

    `cells` are the gradebook's, in order and with their hidden tests. `released` has every cell
    that students were given, and is empty if release/ has gone.
    """

    cells: list[NotebookNode]
    released: list[NotebookNode]

    def texts(self, name: str) -> set[str]:
        """What this cell holds until a student changes it."""
        cells = [*self.cells, *self.released]
        return {cell.source.strip() for cell in cells if name_of(cell) == name}


@dataclass
class Restored:
    """The `cells` to mark, what was wrong with them, and the blank answers that may be nearby."""

    cells: list[NotebookNode]
    mishaps: list[str] = field(default_factory=list)
    strayed: list[str] = field(default_factory=list)


def name_of(cell: NotebookNode) -> str | None:
    name = cell.metadata.get("nbgrader", {}).get("grade_id")
    return name if isinstance(name, str) else None


def restore(
    handed_in: list[NotebookNode], template: Template, varying: Collection[str] = ()
) -> Restored:
    """The cells `handed_in`, mended. The locked cells named in `varying` differ by student."""
    return _Mender(handed_in, template, varying).restored()


class _Mender:
    def __init__(
        self, handed_in: list[NotebookNode], template: Template, varying: Collection[str]
    ) -> None:
        self.template, self.varying = template, varying
        self.originals = {str(name_of(cell)): cell for cell in template.cells}
        self.names = [*self.originals]
        self.cells = deepcopy(handed_in)
        self.placed: dict[str, NotebookNode] = {}  # the cell that now stands for each original
        self.faults: dict[str, list[str]] = {}

    def restored(self) -> Restored:
        claims = self.claims()
        for name in self.names:
            if not is_solution(self.originals[name]):
                self.lock(name, claims[name])
        answers = [name for name in self.names if is_solution(self.originals[name])]
        for name in answers:
            self.choose(name, claims[name])
        blank = [name for name in answers if name in self.placed and self.is_blank(name)]
        for name in answers:
            if name not in self.placed or name in blank:
                self.look_elsewhere(name)
        order = [self.index(self.placed[name]) for name in self.names if name in self.placed]
        mishaps = [] if order == sorted(order) else ["Cells were out of order."]
        for name in self.names:
            if name not in self.placed:
                self.put_back(name)
        self.put_in_order()
        strayed = [name for name in blank if self.is_blank(name) and self.has_additions(name)]
        for number, cell in enumerate(self.spare()):
            cell.metadata, cell.id = NotebookNode(), self.spare_id(cell, number)
        for fault, names in self.faults.items():
            which = "most cells" if 2 * len(names) > len(self.names) else ", ".join(names)
            mishaps.append(f"{fault}: {which}.")
        return Restored(self.cells, mishaps, strayed)

    def claims(self) -> dict[str, list[NotebookNode]]:
        """The cells that pass for each original: by nbgrader's label, or else by id or by text."""
        claims: dict[str, list[NotebookNode]] = {name: [] for name in self.names}
        ids = {cell.id: name for name, cell in self.originals.items()}
        texts = {name: self.template.texts(name) for name in self.names}
        last = 0
        for cell in self.cells:
            name = name_of(cell)
            if name not in claims:
                # Hidden tests all look alike, as do blank answers, so the next in order is taken.
                alike = (x for x in self.names[last:] + self.names[:last])
                name = ids.get(cell.id) or next(
                    (x for x in alike if cell.source.strip() in texts[x]), None
                )
                if name is None:
                    continue
                self.note("Metadata was lost", name)
            claims[name].append(cell)
            last = self.names.index(name) + 1
        for name in self.names:
            if len(claims[name]) > 1:
                self.note("Cells were duplicated", name)
        return claims

    def lock(self, name: str, claims: list[NotebookNode]) -> None:
        """Put the original in the place of one claim. An edited one stays too, as the student's."""
        if claims:
            self.placed[name] = deepcopy(self.originals[name])
            beside = claims[-1] if is_grade(self.originals[name]) else claims[0]
            self.cells.insert(self.index(beside) + 1, self.placed[name])
        for cell in claims:
            if name in self.varying:
                if cell.source.strip() in self.template.texts(name):
                    self.drop(cell)
            elif cell.source.strip() in self.template.texts(name) or _is_as_released(cell):
                self.drop(cell)
            else:
                self.note("Locked cells were edited, and both versions are kept", name)

    def choose(self, name: str, claims: list[NotebookNode]) -> None:
        """Take the last copy that was worked on. A blank one would only undo its definitions."""
        worked = [x for x in claims if x.source.strip() not in self.template.texts(name) | {""}]
        if not claims:
            return
        chosen = (worked or claims)[-1]
        for cell in claims:
            if cell is not chosen and not any(cell is other for other in worked):
                self.drop(cell)
        self.adopt(name, chosen)

    def look_elsewhere(self, name: str) -> None:
        """Find a missing or blank answer among the student's other cells."""
        if found := [cell for cell in self.spare() if self.defines(cell, name)]:
            if name in self.placed:
                self.drop(self.placed[name])
        elif name not in self.placed:
            after, before = self.neighbours(name)
            kind = self.originals[name].cell_type
            found = [x for x in self.additions(after + 1, before) if x.cell_type == kind]
        if found:
            self.adopt(name, found[-1])
            if name not in self.faults.get("Metadata was lost", []):
                self.note("Answers were found in unlabelled cells", name)

    def adopt(self, name: str, cell: NotebookNode) -> None:
        answer = self.placed[name] = deepcopy(self.originals[name])
        answer.source = cell.source
        if cell.cell_type != answer.cell_type:
            self.note("The type of a cell was changed", name)
        elif "attachments" in cell:
            answer.attachments = cell.attachments
        self.cells[self.index(cell)] = answer

    def put_back(self, name: str) -> None:
        cell = deepcopy(self.originals[name])
        after, before = self.neighbours(name)
        place = before if is_grade(cell) or is_solution(cell) else after + 1
        if is_solution(cell):  # its stub would undo a definition in a merged cell
            cell.source = f"# {_GONE}" if cell.cell_type == "code" else _GONE
            holders = [at for at, other in enumerate(self.cells) if self.defines(other, name)]
            place = max(place, max(holders, default=-1) + 1)
        self.cells.insert(place, cell)
        self.placed[name] = cell
        self.note("Cells were missing", name)

    def put_in_order(self) -> None:
        """Move what is given ahead of what it serves, and each test behind all that it may need."""
        cells = [self.placed[name] for name in self.names]
        for at, cell in reversed([*enumerate(cells)]):
            if not is_grade(cell) and not is_solution(cell):
                later = cells[at + 1 :] if cell.cell_type == "code" else cells[at + 1 : at + 2]
                self.move(cell, min(map(self.index, [cell, *later])))
        for at, cell in enumerate(cells):
            if is_grade(cell) and not is_solution(cell):
                self.move(cell, max(map(self.index, cells[: at + 1])))

    def neighbours(self, name: str) -> tuple[int, int]:
        """Where the nearest originals on either side of this one now are."""
        at = self.names.index(name)
        earlier, later = (
            [self.index(self.placed[x]) for x in names if x in self.placed]
            for names in (self.names[:at], self.names[at + 1 :])
        )
        return earlier[-1] if earlier else -1, later[0] if later else len(self.cells)

    def defines(self, cell: NotebookNode, name: str) -> bool:
        """Whether `cell` defines a function that this answer was to."""
        asked = set(_functions(self.originals[name]))
        return bool(asked & set(_functions(cell)))

    def is_blank(self, name: str) -> bool:
        return self.placed[name].source.strip() in self.template.texts(name)

    def has_additions(self, name: str) -> bool:
        marked_by_hand = is_grade(self.originals[name])
        return marked_by_hand and bool(self.additions(self.neighbours(name)[0] + 1, None))

    def additions(self, start: int, stop: int | None) -> list[NotebookNode]:
        """The cells in this range that the student added and wrote in."""
        given = {cell.id for cell in self.template.released if name_of(cell) is None}
        return [x for x in self.spare(start, stop) if x.source.strip() and x.id not in given]

    def spare(self, start: int = 0, stop: int | None = None) -> list[NotebookNode]:
        placed = {*map(id, self.placed.values())}
        return [cell for cell in self.cells[start:stop] if id(cell) not in placed]

    def spare_id(self, cell: NotebookNode, number: int) -> str:
        unique = [other.id for other in self.cells].count(cell.id) == 1
        return cell.id if unique else f"{cell.id[:50]}-copy-{number}"

    def index(self, cell: NotebookNode) -> int:
        return next(at for at, other in enumerate(self.cells) if other is cell)

    def drop(self, cell: NotebookNode) -> None:
        del self.cells[self.index(cell)]

    def move(self, cell: NotebookNode, place: int) -> None:
        self.cells.insert(place, self.cells.pop(self.index(cell)))

    def note(self, fault: str, name: str) -> None:
        if name not in (names := self.faults.setdefault(fault, [])):
            names.append(name)


def _functions(cell: NotebookNode) -> list[str]:
    return re.findall(r"^def (\w+)", cell.source, re.M) if cell.cell_type == "code" else []


def _is_as_released(cell: NotebookNode) -> bool:
    """By its own checksum, which also knows a release from before the lecturer's last change."""
    try:
        return bool(cell.metadata.nbgrader.checksum == compute_checksum(cell))
    except (AttributeError, KeyError, TypeError, ValueError):
        return False
