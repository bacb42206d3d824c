"""A model as typeset equations, and as the code that rebuilds it."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import sympy
from sympy.printing.latex import LatexPrinter

from epilab.models.delays import Lagged, lags_in
from epilab.models.driven import Chain, LogOrnsteinUhlenbeck, OrnsteinUhlenbeck
from epilab.models.system import Source, System
from epilab.models.terms import Impulse

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
# The forms of Unicode's φ and ε, which label the plots and sliders. TeX's plain ones differ.
_VARIANTS = {"phi": "varphi", "epsilon": "varepsilon"}

_MOST_TIMES = 6  # of a pulse that are written out


def symbol(name: str) -> str:
    r"""LaTeX for a declared name: beta1 is \beta_{1}, and mu_e is \mu_{e}."""

    def word(text: str) -> str:
        if text in _GREEK.split():
            return "\\" + _VARIANTS.get(text, text)
        if text.isdigit() or (len(text) == 1 and text != "_"):
            return text
        return r"\mathrm{" + text.replace("_", r"\_") + "}"

    parts = re.fullmatch(r"([^_]+)_([^_]+)", name) or re.fullmatch(r"([^_\d]+)(\d+)", name)
    return f"{word(parts[1])}_{{{word(parts[2])}}}" if parts else word(name)


def plain_text(text: str) -> str:
    """Text that neither Markdown, HTML nor MathJax will act on."""
    safe = "".join(
        c if c.isalnum() or c in " ,." else f"&#{ord(c)};" for c in " ".join(text.split())
    )
    # MathJax looks for its delimiters after the entities are decoded, but not across elements.
    return re.sub("(&#36;|&#92;)", r"<span>\1</span>", safe)


def markdown(
    system: System,
    parameters: Mapping[str, float],
    initial: Mapping[str, float],
    formulas: Mapping[str, sympy.Expr],
    name: str | None,
) -> str:
    """The title, the equations, the `formulas` of the start, and a table of values."""
    blocks = [f"**{plain_text(name)}**"] if name and name.strip() else []
    printer = Printer(system)
    starts = [f"{symbol(x)}(0) &= {printer.tex(f, printer.names)}" for x, f in formulas.items()]
    lines = r" \\ ".join([*_equations(system), *starts])
    blocks.append(rf"$$\begin{{aligned}} {lines} \end{{aligned}}$$")
    cells = [(f"${symbol(p)}$", f"{value:.6g}") for p, value in parameters.items()]
    cells += [(f"${symbol(x)}(0)$", f"{value:.6g}") for x, value in initial.items()]
    width = math.ceil(len(cells) / math.ceil(len(cells) / 12))  # even rows of at most twelve
    for at in range(0, len(cells), width):
        names, values = zip(*cells[at : at + width], strict=True)
        rows = (names, [":-:"] * len(names), values)
        blocks.append("\n".join("| " + " | ".join(row) + " |" for row in rows))
    return "\n\n".join(blocks)


class _GainsFirst(LatexPrinter):
    """Writes 1 - x where sympy would write -x + 1, and max(x, -x) as |x|."""

    def _as_ordered_terms(self, expr: sympy.Expr, order: str | None = None) -> list[sympy.Expr]:
        return sorted(expr.as_ordered_terms(), key=lambda term: term.could_extract_minus_sign())

    def _print_Max(self, expr: sympy.Expr, exp: str | None = None) -> str:
        if len(expr.args) == 2 and sum(expr.args) == 0:
            inside = min(expr.args, key=lambda side: side.could_extract_minus_sign())
            return self._print_Abs(sympy.Abs(inside, evaluate=False), exp)
        return super()._print_Max(expr, exp)


class Printer:
    """LaTeX for a system's expressions, in one of three spellings of its symbols.

    `names` is plain. `moving` adds a (t) to each parameter that varies, and `settings` only to
    those that switch.
    """

    def __init__(self, system: System) -> None:
        self.names = {x: symbol(x.name) for x in system.states + system.parameters}
        varying = (*system.driven, *system.surrogate_means)
        self.helpers = {e: sympy.Symbol(name) for name, e in system.where.items() if not e.is_Atom}
        self.moving = self.names | {p: self.names[p] + "(t)" for p in varying}
        self.moving |= {x: symbol(x.name) for x in self.helpers.values()}
        switched = system.chain.symbols if system.chain else ()
        self.settings = self.names | {p: self.moving[p] for p in switched}
        self.used: set[sympy.Basic] = set()
        # sympy sorts factors by name. Aliases put them as a paper does, with the states last.
        order = [*system.parameters, *self.helpers.values(), *system.states]
        self._aliases = {x: sympy.Symbol(f"a{i:05}") for i, x in enumerate(order)}

    def tex(self, expression: sympy.Expr, spelling: dict[sympy.Symbol, str] | None = None) -> str:
        self.used.update(expression.free_symbols)
        spelling = (spelling or self.moving) | {x: self._lagged(x) for x in lags_in([expression])}
        expression = expression.xreplace(self._aliases)
        expression = expression.replace(sympy.Heaviside, lambda x, *_: sympy.Function("step")(x))
        spelt = {self._aliases[x]: text for x, text in spelling.items()}
        # TeX ignores a plain space, and would run eps and E together.
        has_word = any(spelt.get(x, "").startswith(r"\mathrm") for x in expression.free_symbols)
        gap = r" \, " if has_word else None
        settings = {"symbol_names": spelt, "ln_notation": True, "mul_symbol": gap}
        return _GainsFirst(settings).doprint(expression)

    def _lagged(self, lag: Lagged) -> str:
        self.used.add(lag.state)
        name = self._aliases[lag.state].name
        self._aliases.setdefault(lag, sympy.Symbol(f"{name}b{len(self._aliases):05}"))
        delay = self.factor(lag.delay) or "1"
        return f"{symbol(lag.state.name)}(t - {delay})"

    def times(self, pulse: Impulse) -> str:
        """When a pulse comes."""
        if pulse.every is not None:
            first = [self.tex(pulse.first + k * pulse.every) for k in range(2)]
            return "t = " + r",\, ".join([*first, r"\ldots"])
        listed = [self.tex(time) for time in pulse.at[:_MOST_TIMES]]
        if len(pulse.at) > _MOST_TIMES:
            listed[-2:] = r"\ldots", self.tex(pulse.at[-1])
        return "t = " + r",\, ".join(listed)

    def factor(self, expression: sympy.Expr, spelling: Any = None) -> str:
        """The same, to stand in a product."""
        text = "" if expression == 1 else self.tex(expression, spelling)
        return rf"\left({text}\right)" if expression.is_Add else text

    def signed(self, expression: sympy.Expr) -> tuple[str, str]:
        """Its sign, and the rest as a factor."""
        if expression.could_extract_minus_sign():
            return "-", self.factor(-expression)
        return "+", self.factor(expression)


def _equations(system: System) -> list[str]:
    """The lines of an aligned display: the states, and then what their equations refer to."""
    printer = Printer(system)
    lines = [_state_equation(printer, system, i) for i in range(len(system.states))]
    lines += [_pulse_equation(printer, system, pulse) for pulse in system.pulses]
    for x, past in system.history.items():
        lines.append(rf"{printer.names[x]}(t) &= {printer.tex(past, printer.names)}, \quad t < 0")
    for j, jump in enumerate(system.jumps, 1):
        counter = _counter(system, j)
        line = rf"{counter} &\sim \text{{Poisson process of rate }} {printer.tex(jump.rate)}"
        if jump.compensated:
            compensated = _counter(system, j, compensated=True)
            line += rf", \qquad d{compensated} = d{counter} - {printer.factor(jump.rate)} \, dt"
        lines.append(line)
    for expression, helper in reversed(printer.helpers.items()):
        if helper in printer.used:
            lines.append(f"{printer.moving[helper]} &= {printer.tex(expression)}")
    for p, mean in system.surrogate_means.items():
        lines.append(f"{printer.moving[p]} &= {printer.tex(mean, printer.names)}")
    for driver in system.drivers:
        if isinstance(driver, Chain):
            lines += _chain_equations(printer, driver)
        elif isinstance(driver, OrnsteinUhlenbeck):
            index = f"_{{{printer.names[driver.symbol]}}}" if len(system.drivers) > 1 else ""
            lines.append(_ou_equation(printer, driver, f"dB{index}"))
    return lines


def _state_equation(printer: Printer, system: System, i: int) -> str:
    x, drift = printer.names[system.states[i]], system.written[i].xreplace(printer.helpers)
    if not system.source.noises:
        return rf"\frac{{d{x}}}{{dt}} &= {printer.tex(drift)}"
    line = rf"d{x} &= \left[{printer.tex(drift)}\right] dt"
    for j, column in enumerate(system.columns, 1):
        if (shape := column.shape[i].xreplace(printer.helpers)) != 0:
            sign, size = printer.signed(shape)
            if column.counts and not shape.as_coeff_Mul()[0].is_Integer:
                size = rf"\sqrt{{{printer.tex(shape**2)}}}"  # sympy takes a number out of the root
            intensity = printer.factor(column.intensity, printer.settings)
            join = r"\circ" if column.stratonovich else r"\,"
            motion = f"dW_{{{j}}}" if len(system.columns) > 1 else "dW"
            line += rf" {sign} {intensity}\,{size} {join} {motion}"
    for j, jump in enumerate(system.jumps, 1):
        if jump.sizes[i] != 0:
            sign, size = printer.signed(jump.sizes[i])
            line += rf" {sign} {size} \, {x}(t^-) \, d{_counter(system, j, jump.compensated)}"
    return line


def _pulse_equation(printer: Printer, system: System, pulse: Impulse) -> str:
    changes = [
        rf"\Delta {printer.names[system.states[i]]} = {printer.tex(pulse.change[i])}"
        for i in (pulse.source, pulse.target)
        if i is not None
    ]
    line = r", \quad ".join(changes).replace(" = ", " &= ", 1)
    return rf"{line} \quad \text{{at }} {printer.times(pulse)}"


def _ou_equation(printer: Printer, process: OrnsteinUhlenbeck, motion: str) -> str:
    y, level = printer.moving[process.symbol], printer.names[process.symbol]
    start = f"{level}(0) = {printer.tex(process.start, printer.names)}"
    if isinstance(process, LogOrnsteinUhlenbeck):
        y, level = rf"\ln {y}", rf"\ln {level}"
        if process.shift != 0:
            level += f" - {printer.tex(process.shift, printer.settings)}"
    theta, xi = (printer.factor(x, printer.settings) for x in (process.theta, process.xi))
    return rf"d{y} &= {theta} \left[{level} - {y}\right] dt + {xi} \, {motion}, \qquad {start}"


def _chain_equations(printer: Printer, chain: Chain) -> list[str]:
    def row(entries: Iterable[sympy.Expr], gap: str = r", \; ") -> str:
        return gap.join(printer.tex(entry, printer.names) for entry in entries)

    regimes = ", ".join(map(str, range(len(chain.regimes))))
    lines = [
        rf"{printer.moving[p]} &= {row(levels)} \quad \text{{in regimes }} {regimes}"
        for p, levels in zip(chain.symbols, chain.levels, strict=True)
    ]
    matrix = r" \\ ".join(row(rates, " & ") for rates in chain.in_generator({}).tolist())
    start = "" if chain.start is None else rf", \text{{ from regime }} {chain.start}"
    Q = rf"Q &= \begin{{pmatrix}} {matrix} \end{{pmatrix}} \text{{ (switching rates)}}{start}"
    return [*lines, Q]


def _counter(system: System, j: int, compensated: bool = False) -> str:
    """The name of the Poisson process of jumps number `j`, apart from any population N."""
    letter = r"\tilde{N}" if compensated else "N"
    return f"{letter}_{{J{j if len(system.jumps) > 1 else ''}}}"


def code(
    source: Source, parameters: Mapping[str, float], initial: Mapping[str, Any], name: str | None
) -> str:
    """The call that builds the model."""
    if source.transitions:
        lines = ["el.Model(", "    [", *(f"        {t!r}," for t in source.transitions), "    ],"]
    else:
        sides = (f"        {x!r}: {side!r}," for x, side in source.equations)
        lines = ["el.Model.from_equations(", "    {", *sides, "    },"]
    lines += [f"    parameters={dict(parameters)!r},", f"    initial={dict(initial)!r},"]
    optional = {
        "infected": list(source.infected),
        "where": dict(source.where),
        "new_infections": dict(source.new_infections),
        "history": dict(source.history),
        "name": name,
    }
    lines += [f"    {keyword}={value!r}," for keyword, value in optional.items() if value]
    ending = ")"
    for method, terms in ("with_pulses", source.pulses), ("with_noise", source.noises):
        if terms:
            ending += f".{method}({', '.join(f'el.{term!r}' for term in terms)})"
    return "\n".join([*lines, ending])
