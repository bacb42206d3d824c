"""The answers and the proofs of sheets 4 to 6, worked out from each problem's statement."""

import pytest
import sympy
from scipy.integrate import quad
from scipy.optimize import brentq
from sympy import exp, integrate, limit, log, oo

import epilab as el
from epilab.papers import seir
from tests.sheets.calculus import SDE, maximum, plain, root
from tests.sheets.latex import symbols, tex
from tests.sheets.problems import checks

S, E, I, R, N, x, y, s = symbols("S E I R N x y s")
sigma, theta, beta = symbols(r"\sigma \theta \beta")


@checks("4.1")
def test_another_law_of_crowding(p):
    hosts, Y = p.sde("S"), sympy.Symbol("Y", real=True)

    def law(sde):
        drift = sympy.expand(sde.L(log(S))).subs(log(S), Y)
        return root(drift, Y), -sde.variation(log(S)) / (2 * drift.diff(Y))

    mean, variance = law(hosts)
    p.box(r"\mathbb{E}Y =", mean)
    p.box(r"\operatorname{Var}Y =", variance)
    for reading in hosts, hosts.stratonovich():
        mean, variance = law(reading)
        p.box(r"\mathbb{E}S =", exp(mean + variance / 2))


@checks("4.2")
def test_exact_means_in_lius_model(p):
    p.define("R_0")
    liu = p.sde("S E I R")  # N stays a symbol, as no function below needs its derivatives
    p.box(r"\mathbb{E}[E/I] =", root(liu.L(log(I)).subs(E, x * I), x))
    p.box(r"\mathbb{E}[I/R] =", root(liu.L(log(R)).subs(I, x * R), x))
    mean_I, mean_R, variance = symbols(r"\mathbb{E}I \mathbb{E}R \operatorname{Var}R")
    moments = {I: mean_I, R: mean_R, E: y, S * I: x * N}
    moments[E] = root(liu.mean(liu.L(I), moments), y)
    p.box(r"\mathbb{E}[SI/N] =", root(liu.mean(liu.L(E), moments), x))
    mean_I = root(liu.mean(liu.L(R), moments), mean_I)
    moments = {R**2: variance + mean_R**2, I * R: x + mean_I * mean_R}
    p.box(r"\operatorname{Cov}(I, R) =", root(liu.mean(liu.L(R**2), moments), x))


@checks("4.3")
def test_keeping_a_fraction_below_1(p):
    [f], [g] = p.sde("S").subs(p.values).drift, p.sde("S").subs(p.values).noise
    density = exp(integrate(sympy.expand(2 * f / g**2), S)) / g**2
    total, tail = (quad(sympy.lambdify(S, density), low, float("inf"))[0] for low in (0, 1))
    p.box("p =", density / total)
    p.box("P =", tail / total)
    p.box(r"P \approx", tail / total)
    mended = p.sde("S", nth=1)
    p.steps("2f/g^2", 2 * mended.L(S) / mended.variation(S), nth=1)
    A, B = mended.density_power(0) + 1, mended.density_power(1) + 1
    p.box("A =", A)
    p.box("B =", B)
    # The moments of a Beta distribution
    p.box(r"\mathbb{E}S =", A / (A + B))
    p.box(r"\operatorname{Var}S =", A * B / ((A + B) ** 2 * (A + B + 1)))


@checks("4.4")
def test_the_mean_prevalence(p):
    p.define(r"\lambda x^*")
    sis, (first, second) = p.sde("x"), sympy.symbols("first second")
    p.steps(r"L(\ln x)", sis.L(log(x)))
    equations = [sis.mean(sis.L(F), {x: first, x**2: second}) for F in (x, log(x))]
    [(mean, square)] = sympy.linsolve(equations, first, second)
    p.box(r"\mathbb{E}x =", mean)
    p.define(values={r"\mathbb{E}x": mean})
    p.claim(r"\operatorname{Var}x", square - mean**2)
    p.assume(p.printed(r"\lambda") > 0)
    p.holds(0, r"\le", mean)
    p.holds(mean, r"\le", tex("x^*"))
    # The numbers come from the density, which the solution does not use.
    [f], [g] = sis.subs(p.values).drift, sis.subs(p.values).noise
    exponent = integrate(sympy.apart(2 * f / g**2), x).subs(log(x - 1), log(1 - x))
    density = sympy.lambdify(x, exp(exponent) / g**2, "math")
    total, first, second = (quad(lambda v, n=n: v**n * density(v), 0, 1)[0] for n in range(3))
    p.box(r"\mathbb{E}x =", first / total)
    p.box(r"\operatorname{Var}x =", second / total - (first / total) ** 2)


@checks("4.5")
def test_the_hosts_variance_under_ou_noise(p):
    p.define("Y u")
    hosts, (m, r, b, xi), Y = p.sde("S m"), symbols(r"m r b \xi"), log(S)
    for name, F in {"L(bS)": b * S, "L(Y^2)": Y**2, "L(mY)": m * Y}.items():
        p.steps(name, hosts.L(F))
    variance, covariance = tex(r"\operatorname{Var}S"), tex(r"\operatorname{Cov}(S, Y)")
    mean = root(hosts.L(Y).subs(m, 0), S)
    moments = {S: mean, Y: y, S**2: variance + mean**2, S * Y: covariance + mean * y}
    moments[m**2] = root(hosts.L(m**2), m**2)
    identity = hosts.mean(hosts.L(m * Y - theta * Y**2 / 2 - b * S + r * Y), moments)
    p.holds((S - mean) * (Y - log(mean)), r"\ge", 0)  # whose mean is the covariance
    bound = root(identity.subs(covariance, 0), variance)
    p.define(values={covariance.name: root(identity, covariance)})
    p.claim(r"b^2\operatorname{Var}S + \theta b\operatorname{Cov}(S, Y)")
    p.box(r"\operatorname{Var}S \le", bound)
    white = p.sde("S", nth=1)
    mean = root(white.L(Y), S)
    exact = root(white.mean(white.L(S), {S: mean, S**2: x + mean**2}), x)
    p.claim(r"\operatorname{Var}S", exact)
    p.box(r"\theta <", root(bound.subs(xi, p.printed(r"\xi")) - exact, theta))


@checks("5.1")
def test_infectious_before_the_symptoms(p):
    J, (k3, eta) = p.sde("E I").jacobian(), symbols(r"k_3 \eta")
    R0 = beta / root(J.det(), beta)  # every new infection is proportional to beta
    p.box("R_0 =", R0)
    p.box("R_0 =", R0)
    p.box("r =", max(p.number(J).eigenvals()))
    p.box("k_3 >", root(J.det(), k3))
    p.box(r"\eta \ge", root(limit(R0, k3, oo) - 1, eta))


@checks("5.2")
def test_a_fold_in_closed_form(p):
    p.define("V k")
    chen = p.sde("S I R")
    growth, free = sympy.expand(chen.L(log(I))), {S: 0, I: 0, R: 0}
    assert chen.drift.subs(free).is_zero_matrix
    Rv = beta / root(growth.subs(free), beta)
    p.box("R_v =", Rv)
    [(susceptible, recovered)] = sympy.linsolve([growth, chen.drift[2]], S, R)
    Q = sympy.Poly(sympy.cancel(chen.drift[0].subs({S: susceptible, R: recovered})), I)
    Q = sympy.expand(Q.as_expr() / Q.LC() * p.expand(tex(r"\beta k")))
    p.claim("Q", Q)
    p.define("K", page=p.solution)
    discriminant = sympy.factor(sympy.discriminant(Q, I))
    p.steps(r"\Delta", discriminant)
    fold = max(sympy.solve(discriminant, beta), key=p.number)
    p.assume(tex(r"(1 - \sigma)\gamma - \sigma k\varphi") > 0)
    level = root(Q.diff(I), I).subs(beta, fold)
    p.holds(level, r"\ge", 0)
    p.box(r"\beta_f =", fold)
    p.box(r"\beta_f =", fold)
    p.box("R_v =", Rv.subs(beta, fold))
    p.box("I =", level)


@checks("5.3")
def test_slow_noise_in_chens_model(p):
    p.define("V")
    chen, r = p.sde("S I").subs(p.values), tex("r")
    point = {S: p.printed("S^*"), I: p.printed("I^*")}
    assert chen.drift.subs(point).is_zero_matrix
    p.box(r"\operatorname{tr}J =", chen.jacobian().subs(point).trace())
    p.box(r"\det J =", chen.jacobian().subs(point).det())
    p.box(r"\operatorname{Var}I =", chen.covariance(point)[1, 1])
    exact = chen.coloured(r).covariance(point)[1, 1]
    p.box(r"\operatorname{Var}I =", r * sympy.cancel(exact / r).subs(r, 0))


@checks("5.4")
def test_noisy_arrivals_in_guos_model(p):
    guo = p.sde("x y")
    white, coloured = guo.covariance(), guo.coloured(theta).covariance()
    p.box(r"\operatorname{Var}y =", white[1, 1])
    p.define(values={"v_{mx}": sigma * coloured[0, 2]})
    p.steps("v_y", coloured[1, 1], nth=2)
    F = coloured[1, 1] / white[1, 1]
    p.box("F =", F)
    p.steps("F", F)
    p.box(r"F \approx", F)


@checks("5.5")
def test_the_variance_that_fast_ou_noise_loses(p):
    # The claims are for any stable linear model. Try them on a family with two states.
    g, a, b, c = symbols("g a b c")
    h = c * x - b * y
    linear = SDE([x, y], [-a * x - y, h], [1, g])
    white = linear.covariance()
    lost = sympy.cancel(white[1, 1] - linear.coloured(theta).covariance()[1, 1])
    z = p.sde("z")
    joint = SDE([x, y, *z.states], [*linear.drift, *z.drift], [1, g, 0])
    u, slope = joint.gradient(p.printed("u")), linear.gradient(h)
    p.holds(lost, "=", (u * joint.covariance() * u.T)[0])
    p.define("u", {"h": h})
    p.steps("L(u^2)", joint.L(p.printed("u") ** 2))
    p.define(values={r"\delta": lost, r"\mathbb{E}[h^2]": (slope * white * slope.T)[0]})
    p.holds(abs(2 * theta * lost - g**2), r"\le", p.printed(r"|2\theta\delta - g^2|"))
    fast = sympy.cancel(sympy.cancel((theta * lost).subs(theta, 1 / s)).subs(s, 0))
    p.box(r"\lim\theta\delta =", fast)

    law = el.gaussian_approximation(seir.model(sigma1=0, sigma2=0.1, sigma3=0.1, sigma4=0))
    level = float(law["equilibrium"].sel(row="I"))
    variance = float(law["covariance"].sel(row="I", column="I")) / 0.1**2
    assert round(level, 2) == float(p.printed("I^*"))
    assert round(variance) == p.printed(r"\operatorname{Var}y") / sigma**2
    p.box(r"F \approx", 1 - fast.subs(g, level) / theta / variance)


@checks("6.1")
def test_how_long_to_come_back(p):
    guo, V, start = p.sde("N").subs(p.values), p.printed("V"), p.printed("N(0)")
    p.box("LV =", guo.L(V))
    low, high = sympy.solve(guo.L(V) + 1, N)
    p.box("N_1 =", low)
    p.box("N_2 =", high)
    p.assume(high <= N)
    p.steps(r"L(\ln N)", guo.L(log(N)))
    for F in V, log(N):
        p.holds(guo.L(F), r"\le", -1)
        p.box(r"\mathbb{E}\tau \le", F.subs(N, start) - F.subs(N, high))


@checks("6.2")
def test_two_boundaries(p):
    chen = p.sde("S")
    LV = chen.L(p.printed("V"))
    p.steps(r"L(-\ln S)", chen.L(-log(S)))
    A, B = (-sympy.cancel(LV * gap).subs(S, end) for gap, end in [(S, 0), (1 - S, 1)])
    p.box("C =", sympy.cancel(LV + A / S + B / (1 - S)))
    p.box("A =", A)
    p.box("B =", B)
    p.box("s^2 <", root(A, s**2))
    p.steps("C - B", sympy.cancel(LV.subs(s**2, root(A, s**2))).subs(S, 0))


@checks("6.3")
def test_extinction_by_one_noise(p):
    p.define(r"H y \mu")
    drift = p.sde("E I").L(log(p.printed("H")))
    p.assume(S <= N)
    p.claim(r"L(\ln H)", drift)
    p.steps(r"L(\ln H)", drift)
    K = maximum(sympy.expand(drift.subs({S: N, E: 1 - x, I: x})), x)
    p.box("K =", K)
    p.box(r"\sigma^2 >", root(K, sigma**2))
    p.box(r"\sigma_c \approx", sympy.sqrt(root(K, sigma**2)))
    exact = brentq(lambda noise: seir.invasion_rate(seir.model(sigma2=0, sigma3=noise)), 0.5, 1)
    assert round(exact, 2) == float(p.printed(r"\sigma"))


@checks("6.4")
def test_how_far_from_the_endemic_state(p):
    p.define(r"\beta(I) u y")
    guo, V, point = p.sde("N I"), p.expand(p.printed("V")), {N: tex("N^*"), I: tex("I^*")}
    arrivals, recovery, gap = *symbols(r"\Lambda \gamma"), tex(r"\beta_1 - \beta_2")
    f, g = guo.drift.subs(point)
    guo = guo.subs({arrivals: root(f, arrivals), recovery: root(g, recovery)})
    p.box("C =", guo.correction(V))
    p.define(values={"C": guo.correction(V)})
    p.assume(gap > 0, I < N, point[I] < point[N])
    p.steps("LV", guo.L(V))
    moments = {N: point[N], N**2: x + point[N] ** 2}
    variance = root(guo.mean(guo.L(N**2), moments), x)
    p.claim("v", variance)
    moments |= {N**2: variance + point[N] ** 2, I: y, I**2: x + 2 * y * point[I] - point[I] ** 2}
    bound = guo.mean(p.expand(p.printed("LV", page=p.solution)), moments)
    p.box(r"\mathbb{E}[u^2] \le", root(bound, x))


@pytest.mark.slow
@checks("6.5")
def test_a_reservoir_of_infection(p):
    p.define("N")
    cai, w = p.sde("S I"), tex("w")
    drift = sympy.Poly(cai.L(p.printed("V_1")), S, I)
    weight = root(drift.coeff_monomial(I), w)
    rate = -drift.coeff_monomial(1).subs(w, weight)
    p.box("w =", weight)
    p.box(r"\lambda =", rate)
    p.define("V_1", {"w": weight, r"\lambda": rate})
    p.define(r"\nu B K M P", page=p.solution)
    p.claim("LV_1", drift.as_expr())
    p.assume(p.expand(tex(r"\nu")) > 0)
    for check in p.claim, p.steps:
        check("L(N^2)", cai.L((S + I) ** 2))
    V = p.expand(p.printed("V"))
    p.assume(rate > 0)
    p.steps("LV", cai.L(V))
    names = symbols(r"a c \beta \mu \alpha \Lambda \sigma")
    example = dict(zip(names, symbols("1 0.1 0.1 0.2 0.2 1 0.5"), strict=True))
    assert rate.subs(example) > 0
    assert el.check_lyapunov(cai.subs(example).model(), plain(V.subs(example))).holds
