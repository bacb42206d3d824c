"""The answers and the proofs of sheets 1 to 3, worked out from each problem's statement."""

import sympy
from sympy import exp, integrate, limit, log, oo, sqrt
from sympy.stats import Normal
from sympy.stats import P as probability

from tests.sheets.calculus import SDE, root
from tests.sheets.latex import symbols, tex
from tests.sheets.problems import checks

S, E, I, R, N, t, x = symbols("S E I R N t x")
sigma, theta, xi, dt = *symbols(r"\sigma \theta \xi"), tex(r"\Delta t")


def normal_mean(F, z):
    """The mean of a function of one standard normal variable."""
    return integrate(sympy.expand(F * exp(-(z**2) / 2)), (z, -oo, oo)) / sqrt(2 * sympy.pi)


def milstein(sde, increment):
    """Euler's step, and Milstein's."""
    [state], [f], [g] = sde.states, sde.drift, sde.noise
    euler = state + f * dt + g * increment
    return euler, euler + g * g.diff(state) * (increment**2 - dt) / 2


@checks("1.1")
def test_node_or_spiral(p):
    cai, alpha = p.sde("S I"), tex(r"\alpha")
    S0, growth = root(cai.drift[0].subs(I, 0) / S, S), cai.L(log(I))
    R0, point = 1 - growth.subs(S, S0) / growth.subs(S, 0), cai.equilibrium()
    J = cai.jacobian().subs(point)
    p.box("R_0 =", R0)
    p.box("S^* =", point[S])
    p.box("I^* =", point[I])
    p.box(r"T \approx", 2 * sympy.pi / max(map(sympy.im, p.number(J).eigenvals())))
    discriminant = sympy.factor(J.trace() ** 2 - 4 * J.det())
    p.define(values={"S_0": S0, "R_0": R0, "S^*": point[S], "I^*": point[I]})
    p.steps(r"\Delta", discriminant, nth=1)
    p.box("R_c =", R0.subs(alpha, root(discriminant / point[S], alpha)))


@checks("1.2")
def test_weather_and_seasons(p):
    tau = tex(r"\tau")
    fast, slow = (tex(rf"v_{n}e^{{-\theta_{n}\tau}}") for n in (1, 2))
    one = xi**2 / (2 * theta) * exp(-theta * tau)

    def intensity(covariance):
        return 2 * integrate(covariance, (tau, 0, oo))

    variance = (fast + slow).subs(tau, 0)
    p.box(r"\operatorname{Var}\mu =", variance)
    p.box(r"\rho \approx", (fast + slow) / variance)
    p.box(r"\sigma^2 =", intensity(fast + slow))
    p.box(r"p \approx", intensity(slow) / intensity(fast + slow))
    wanted = [one.subs(tau, 0) - variance, intensity(one) - intensity(fast + slow)]
    [match] = sympy.solve([p.number(each) for each in wanted], [theta, xi], dict=True)
    p.box(r"\theta \approx", match[theta])
    p.box(r"\xi \approx", match[xi])
    p.box(r"e^{-\theta\tau} \approx", one.subs(match) / variance)


@checks("1.3")
def test_the_earliest_possible_publicity(p):
    p.define(r"\beta(I) \lambda")
    growth, b = p.sde("I").L(log(I)), tex("b")
    p.steps("Q", growth * (b + I))
    [level] = sympy.solve(p.number(growth), I)
    p.box("I^* =", level)
    p.box(r"\lim I^* =", root(growth.subs(b, 0), I))
    p.box(r"\lim I^*/b =", root(sympy.cancel(growth.subs(I, x * b)).subs(b, 0), x))


@checks("1.4")
def test_one_month_and_the_next(p):
    s, T = symbols("s T")
    covariance = xi**2 / (2 * theta) * exp(theta * s) * exp(-theta * t)  # for s < t
    between = integrate(covariance, (s, 0, T), (t, T, 2 * T))
    within = 2 * integrate(sympy.expand(integrate(covariance, (s, 0, t))), (t, 0, T))
    rho = sympy.cancel((between / within).subs(T, x / theta))
    p.define("x")
    p.claim("v", within)
    p.box(r"\operatorname{Cov}(H_1, H_2) =", between)
    p.box(r"\rho =", rho)
    p.box(r"\lim_{x \to 0}\rho =", limit(rho, x, 0))
    p.box(r"\lim_{x \to \infty}\rho =", limit(rho, x, oo))
    p.box(r"\rho \approx", rho)


@checks("1.5")
def test_a_lyapunov_function_for_guos_model(p):
    # A response that the lessons do not use, since the claim is for any decreasing one.
    beta = tex(r"\beta_1 - \beta_2(1 - e^{-I/b})")
    p.define("u y V", {r"\beta(I)": beta, r"\beta(I^*)": beta.subs(I, tex("I^*"))})
    guo, point = p.sde("N I"), {N: tex("N^*"), I: tex("I^*")}
    arrivals, recovery = symbols(r"\Lambda \gamma")
    f, g = guo.drift.subs(point)
    p.define(values={r"\Lambda": root(f, arrivals), r"\gamma": root(g, recovery)})
    p.define("S^*", page=p.solution)
    p.assume(tex(r"\beta_1 - \beta_2") > 0, point[I] < point[N], I <= N)
    for check in p.claim, p.steps:
        check(r"u\,I'/I", tex("u") * guo.L(log(I)))
        check("V'", guo.L(p.expand(tex("V"))))


@checks("2.1")
def test_two_martingales(p):
    W, k, q = symbols("W k q")
    brownian, z = SDE([W, t], [0, 1], [1, 0]), sympy.Symbol("z", real=True)
    M = p.printed("M").subs(k, root(brownian.L(p.printed("M")), k))
    p.box("k =", -M.diff(W, t))
    p.box(r"\operatorname{Var}M =", normal_mean(M.subs(W, sqrt(t) * z) ** 2, z))
    p.box("q =", root(sympy.simplify(brownian.L(p.printed("Z")) / p.printed("Z")), q))
    p.box(r"\mathbb{E}\cos W(t) =", normal_mean(sympy.cos(sqrt(t) * z), z))


@checks("2.2")
def test_one_step_of_an_sis_epidemic(p):
    sis = p.sde("x")
    p.box("h =", sis.stratonovich().L(x) - sis.L(x))
    euler, better = milstein(sis, tex(r"\Delta W"))
    p.box("x_E =", euler)
    p.box("x_M =", better)
    increment = Normal("increment", 0, sqrt(p.number(dt)))
    negative = probability(p.number(milstein(sis, increment)[0]) < 0)
    p.box("P =", negative)
    p.box(r"P \approx", negative)


@checks("2.3")
def test_the_noise_in_the_incidence(p):
    p.define("N Y x_1 x_2 x_3 x_4")
    liu, Y = p.sde("S E I R"), sympy.expand_log(p.expand(tex("Y")))
    p.box("C =", liu.correction(Y))
    p.box("v =", liu.variation(Y))
    for name, value in ("C", liu.correction(Y)), ("v", liu.variation(Y)):
        p.box(rf"\lim {name} =", limit(value.subs({E: 1, I: 1, R: 1}), S, oo))


@checks("2.4")
def test_how_long_a_step(p):
    z = sympy.Symbol("z", real=True)
    factors = [step.subs(tex("X"), 1) for step in milstein(p.sde("X"), sqrt(dt) * z)]
    for name, factor in zip("AB", factors, strict=True):
        square = normal_mean(factor**2, z)
        p.steps(rf"\mathbb{{E}}[{name}^2]", square)
        p.box(r"\Delta t <", root((square - 1) / dt, dt))
    p.steps("B", factor.subs(z, tex("z")), nth=1)
    p.box(r"\Delta t <", root(factor.subs(z, root(factor.diff(z), z)), dt))


@checks("2.5")
def test_an_outbreak_below_the_threshold(p):
    p.define("R_0")
    liu, H = p.sde("E I"), p.printed("H")
    p.assume(S <= N)
    p.claim("LH", liu.L(H))
    p.steps("LH", liu.L(H))
    # Both bounds are attained: the first by H when nobody is exposed, the second when S = N.
    bound = tex("H_0") / H.subs({E: 0, I: tex("b")})
    p.holds(p.printed(r"\mathbb{P}(\tau"), "=", bound)
    time_in_class = -liu.subs({S: N}).jacobian().inv() * sympy.Matrix([E, I])
    p.define(values={"H_0": H})
    p.box(r"\mathbb{E}A \le", time_in_class[1])


@checks("3.1")
def test_an_average_with_no_limit(p):
    u, k = sympy.Symbol("u", real=True), tex("k")
    rate = sympy.simplify(p.printed("r").subs(t, exp(u)))
    average = sympy.expand(integrate(rate * exp(u), u) / exp(u))  # the integral is 0 at t = 0
    p.box(r"\langle r\rangle_t =", average.subs(u, log(t)))
    period = sympy.Interval(0, 2 * sympy.pi)
    turns = [average.subs(u, turn) for turn in sympy.solveset(average.diff(u), u, period)]
    low, high = sorted(turns, key=lambda value: value + k)
    p.box(r"\limsup\,(\ln X)/t =", high)
    p.box(r"\liminf\,(\ln X)/t =", low)
    p.box("k >", root(high, k))


@checks("3.2")
def test_reading_the_noise_from_an_average(p):
    # Both logarithms have linear drifts, so these hold of the time averages too.
    cai, average = p.sde("S I"), p.printed(r"\bar S")
    host, parasite = (p.number(sympy.expand(cai.L(log(state)))) for state in (S, I))
    noise = root(parasite.subs(S, average), sigma**2)
    p.box(r"\sigma^2 =", noise)
    host, parasite = host.subs(sigma**2, noise), parasite.subs(sigma**2, noise)
    p.box(r"\bar I =", root(host.subs(S, average), I))
    S0 = root(host.subs(I, 0), S)
    p.box("S_0 =", S0)
    p.box(r"\lambda =", parasite.subs(S, S0))


@checks("3.3")
def test_two_parasites(p):
    p.define("m")
    rate = sympy.expand(p.sde("S I_1 I_2").L(p.printed("Y")))
    p.box(r"\lim Y/t =", rate)
    assert p.number(rate).subs(sigma, 0) < 0
    p.box(r"\sigma^2 >", root(p.number(rate), sigma**2))


@checks("3.4")
def test_media_coverage_with_noisy_transmission(p):
    p.define(r"S \beta(I) C")
    h = p.sde("I").L(log(I))
    rate = sympy.cancel(h).subs(I, 0)
    p.box("h =", h)
    p.box(r"\lambda =", rate)
    p.define(values={"h": h, r"\lambda": rate})
    weak = tex(r"\beta_1 - \sigma^2N") >= 0
    p.assume(I < N, weak, tex(r"\beta_1 - \beta_2") > 0)
    p.claim(r"\lambda - CI")
    p.steps(r"\lambda - h")
    p.steps(r"\lambda - h", nth=1)
    assert p.number(weak)
    p.box(r"\lambda =", rate)
    p.box("C =", tex("C"))
    p.box(r"\lambda/C \approx", rate / tex("C"))


@checks("3.5")
def test_when_is_vaccination_enough(p):
    p.define(r"V X \omega")
    chen, X = p.sde("S I R"), p.expand(tex("X"))
    free = {S: root(chen.drift[0].subs({I: 0, R: 0}), S), I: 0, R: 0}
    p.claim("S_0", free[S])
    p.define("S_0")
    p.claim("X_0", X.subs(free))
    p.define("X_0")
    f = chen.L(log(I))
    p.holds(p.printed("f(x)").subs(x, X), "=", f)
    p.define(values={"f(X)": f, "f(X_0)": sympy.expand(f).subs(free)})
    p.assume(tex(r"\theta - \nu") >= 0, sigma <= 1)
    p.claim("LS", chen.L(S))
    p.steps("LS", chen.L(S))
    p.steps("X")
    p.steps("f(X)")
