"""The specimen exam: its answers, worked out from each question's statement, and its marks."""

import re

import pytest
import sympy
from sympy import log

import epilab as el
from tests.sheets.calculus import plain, root
from tests.sheets.latex import symbols, tex
from tests.sheets.problems import checks, read, sections

S, E, I, R, V, x, y = symbols("S E I R V x y")
sigma, beta = symbols(r"\sigma \beta")


def parts(question):
    pieces = re.split(r"^\*\*\((\w)\)\*\*", question, flags=re.M)
    return dict(zip(pieces[1::2], pieces[2::2], strict=True))


def marks(text, kinds=""):
    return sum(map(int, re.findall(rf"\[{kinds}(\d+)\](?=\*\*|}}| \[)", text)))


def test_the_marks_add_up_in_the_paper_and_in_the_scheme():
    paper, scheme = sections("exam"), sections("exam-solutions")
    for number, question in paper.items():
        assert question.startswith(f" ({marks(question)} marks)"), number
        assert scheme[number].startswith(f" ({marks(question)} marks)"), number
        offered = {part: marks(text) for part, text in parts(question).items()}
        assert offered == {part: marks(s, "[MAR]") for part, s in parts(scheme[number]).items()}
        assert all(marks(text, "M") for text in parts(scheme[number]).values()), number
    assert f"Total: {marks(read('exam'))} marks" in read("exam")
    assert f"{marks(read('exam'))} marks" in read("index")


@checks("Question 1")
def test_infection_from_birth(p):
    p.define("N m")
    cai = p.sde("S I")
    host, parasite = (sympy.expand(cai.L(log(state))) for state in (S, I))
    S0, removal = root(host.subs({I: 0, sigma: 0}), S), tex(r"\alpha + \mu")
    p.box("S_0 =", S0)
    p.define(values={"S_0": S0, "o": 0, r"\langle S\rangle_t": S, r"\langle I\rangle_t": I})
    p.box("R_0 =", 1 + parasite.subs({S: S0, I: 0, sigma: 0}) / removal)
    p.steps(r"(\ln S)/t", host)
    p.steps(r"(\ln I)/t", parasite)
    rate = parasite.subs({S: root(host.subs(I, 0), S), I: 0})
    p.claim(r"\lambda", rate)
    p.define(r"\lambda")
    p.steps(r"\limsup\,(\ln I)/t", rate)
    p.box(r"\sigma^2 >", root(p.number(rate), sigma**2))
    level = root(parasite.subs(S, 0), I)
    p.box(r"\mathbb{E}I =", level)
    p.box(r"\lambda_S =", host.subs({S: 0, I: level}))


@checks("Question 2")
def test_coverage_in_a_large_population(p):
    p.define(r"\lambda")
    guo, b = p.sde("I"), tex("b")
    p.box("I^* =", root(guo.L(I) / I, I))
    p.steps(r"L(\ln I)", guo.L(log(I)))
    p.steps("2f/g^2", 2 * guo.L(I) / guo.variation(I))
    A, B = guo.density_power(0) + 1, -guo.density_power(-b)
    p.box("A =", A)
    p.box("B =", B)
    p.steps("B - A", B - A)
    p.box(r"\mathbb{E}I =", b * A / (B - A - 1))  # the mean of a beta prime distribution
    # Under OU noise the growth rate has the mean 0. It is convex, so at the mean it is at most 0.
    growth = sympy.cancel(guo.L(I) / I)
    p.holds(growth.diff(I, 2), r"\ge", 0)
    p.holds(growth.diff(I), r"\le", 0)


@checks("Question 3")
def test_a_perfect_vaccine(p):
    p.define(r"\omega k")
    chen = p.sde("S V I R")
    [(susceptible, _, _)] = sympy.linsolve([chen.L(V), chen.L(R), S + V + I + R - 1], S, V, R)
    S0, growth = susceptible.subs(I, 0), sympy.expand(chen.L(log(I)))
    p.holds(chen.L(S).subs({V: 1 - S, I: 0, R: 0}).subs(S, S0), "=", 0)
    p.box("S_0 =", S0)
    p.define(values={"S_0": S0})
    quiet = growth.subs({S: S0, tex("s"): 0})
    Rv = beta / root(quiet, beta)
    p.box("R_v =", Rv)
    p.claim("C", -susceptible.diff(I))
    p.define("C", {"R_v": Rv})
    p.box(r"\limsup\,(\ln I)/t \le", quiet)
    p.assume(S <= 1)
    p.steps(r"L(\ln I)", growth)
    p.steps(r"L(\ln I)", growth, nth=1)
    chord = (1 - susceptible) * growth.subs(S, 0) + susceptible * growth.subs(S, 1)
    p.box(r"\liminf\,\langle I\rangle_t \ge", root(chord, I))


@pytest.mark.slow
@checks("Question 4")
def test_imported_cases(p):
    p.define("R_0 T D")
    liu, (w, sigma2, sigma3) = p.sde("E I"), symbols(r"w \sigma_2 \sigma_3")
    point, lyapunov = liu.equilibrium(), p.printed("V")
    p.box("I^* =", point[I])
    p.define("K", {"I^*": point[I]}, page=p.solution)
    p.box("LV =", liu.L(lyapunov))
    linear = liu.L(E + w * I)
    low, high = root(linear.diff(I), w), root(linear.diff(E), w)
    p.box("w >", low)
    p.box("w <", high)
    names = symbols(r"h \beta \varepsilon k_2 k_3 \sigma_2 \sigma_3")
    example = dict(zip(names, symbols("1 0.3 0.25 0.3 0.27 0.5 0.5"), strict=True))
    chosen = lyapunov.subs(w, (low + high) / 2).subs(example)
    assert el.check_lyapunov(liu.subs(example).model(), plain(chosen)).holds
    one_noise = liu.subs({sigma3: 0})
    p.box(r"\operatorname{Var}I =", one_noise.covariance(point)[1, 1])
    p.box(r"\sigma_2^2 >", root(one_noise.stratonovich().jacobian().det(), sigma2**2))
