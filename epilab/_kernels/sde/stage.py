"""`Stage`: what the code of every part of a step shares."""

from collections.abc import Callable, Iterable, Sequence

import sympy

from epilab._kernels.codegen import Program
from epilab._kernels.pieces import Loop, function, in_pieces
from epilab._kernels.random import LANES
from epilab._kernels.sde.equations import Equations
from epilab.models.calculus import TIME
from epilab.models.driven import COORDINATE, Chain
from epilab.models.program import SIDE
from epilab.models.trees import replaced

STAGE = {"live": "int", "t": "float", "h": "float", "x": "floats", "z": "floats", "c": "floats"}
_FIELD = {"t": "float", "side": "float", "x": "floats", "c": "floats", "out": "floats"}
_FIELD |= {"width": "int", "live": "int"}
# Two vectors at once hide the wait for each result, until the registers no longer hold both.
_FEW_OPERATIONS = 200


def lanes_moved(live_only: bool) -> str:
    """The code for how many lanes a stage moves.

    Unless it is `live_only`, that is a whole number of vectors, which are at most 16 lanes at once.
    No loop then needs a second form for what is left over, which might also round differently.
    """
    return "live" if live_only else "(live + 15) & -16"


class Stage(Program):
    """The code of one stage, which starts with each path's states and normal variables at hand."""

    def __init__(
        self, equations: Equations, constants: dict[sympy.Expr, int], at_points: bool = False
    ) -> None:
        super().__init__(set(equations.parameters), constants)
        self.equations = equations
        self.varying.add("i")
        count = len(equations.states)
        load = [
            f"x[i + {'width' if at_points else LANES} * {row}]" for row in range(equations.rows)
        ]
        rows = self._rows = [self.line(code, varying=True) for code in load]
        recalled = count + len(equations.drivers)
        self.x, self.drivers = rows[:count], rows[count:recalled]
        self._flag = f"x[i + {LANES * equations.rows}]"
        # A driven parameter follows its path; a stand-in keeps it from counting as fixed.
        self.moving = {p: sympy.Symbol(f"{p}(t)") for p in equations.driven}
        self.paths = {
            self.moving[p]: self.emit([value], {COORDINATE: row})[0]
            for driver, row in zip(equations.drivers, self.drivers, strict=True)
            for p, value in driver.parameters.items()
        }
        self.paths |= dict(zip(equations.recalled, rows[recalled:], strict=True))
        chains = [driver for driver in equations.drivers if isinstance(driver, Chain)]
        self.switched = {p: self.paths[self.moving[p]] for c in chains for p in c.symbols}
        self.chain = next(((c, self.drivers[equations.drivers.index(c)]) for c in chains), None)
        self.side = "side" if at_points else self.line("t + 0.5 * h")
        self.stores: list[str] = []

    def at(self, field: Sequence[sympy.Expr], x: Sequence[str], t: str | None = None) -> list[str]:
        """`field` at the point `x`, at time `t` or else the middle of the step."""
        names = dict(zip(self.equations.states, x, strict=True)) | self.paths
        names |= {TIME: t or self.side, SIDE: self.side}
        return self.emit(replaced(map(sympy.S, field), self.moving), names)

    def by_regime(self, setting: sympy.Expr, write: Callable[[str], list[str]]) -> list[str]:
        """What `write` makes of a setting: made once for each regime, not for each path."""
        if self.chain is None or not setting.has(*self.switched):
            return write(*self.emit([setting], {}))
        chain, y = self.chain
        found, *others = (write(*self.emit([setting.xreplace(r)], {})) for r in chain.regimes)
        for i, own in enumerate(others, 1):
            pairs = zip(own, found, strict=True)
            found = [self.line(f"select({{}} == {i}, {{}}, {{}})", y, *pair) for pair in pairs]
        return found

    def normal(self, noise: int) -> str:
        return self.line(f"z[i + {LANES * noise}]", varying=True)

    def increment(self, noise: int) -> str:
        return self.line("{} * {}", self.line("sqrt(h)"), self.normal(noise))

    def each(self, template: str, *operands: str | Sequence[str]) -> list[str]:
        """`template` for some states. An operand is a name for each, or one name for all."""
        count = max(len(names) for names in operands if not isinstance(names, str))
        lists = [[name] * count if isinstance(name, str) else name for name in operands]
        return [self.line(template, *names) for names in zip(*lists, strict=True)]

    def store(self, values: Iterable[str], first: int = 0, ok: str | None = None) -> "Stage":
        """Write rows of the block, and flag the paths that are not `ok`."""
        changed = [(row, v) for row, v in enumerate(values, first) if v != self._rows[row]]
        self.stores += [f"x[i + {LANES * row}] = {v}" for row, v in changed]
        if ok is not None:
            self.stores += [f"{self._flag} = select({ok}, 0.0, 1.0)", f"flagged += not {ok}"]
        return self

    def in_bounds(self, values: Sequence[str]) -> str:
        return self.fold(
            "{} & {}", [self.line("({0} >= 0.0) & ({0} < 1.7e308)", v) for v in values]
        )

    def source(self, name: str, live_only: bool, retry: "Stage | None" = None) -> str:
        """The function of this stage, for the `lanes_moved`.

        `retry` is a slower way, for the paths that this one flags.
        """
        count = lanes_moved(live_only)
        vectors = 1 if live_only or len(self.body) > _FEW_OPERATIONS else 2
        loop = Loop([f"for i in lanes({count}, {vectors}):"], LANES)
        if retry is None:
            return in_pieces(name, STAGE, loop, self.head, self.body, self.stores)
        again = Loop([f"for i in range({count}):", f"if {self._flag}:"], LANES)
        given = ", ".join(STAGE)
        return (
            function(name, STAGE, [f"return _{name}({given}) and _{name}_again({given})"])
            + in_pieces(f"_{name}", STAGE, loop, self.head, self.body, self.stores)
            + in_pieces(f"_{name}_again", STAGE, again, retry.head, retry.body, retry.stores)
        )

    def field_source(self, name: str, values: Sequence[str], vectorised: bool) -> str:
        """The function that gives these `values`, for a stage made `at_points`."""
        stores = [f"out[i + width * {row}] = {value}" for row, value in enumerate(values)]
        loop = Loop([f"for i in {'lanes' if vectorised else 'range'}(live):"], "width")
        return in_pieces(name, _FIELD, loop, self.head, self.body, stores)
