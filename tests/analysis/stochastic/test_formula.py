"""`invasion_rate(symbolic=True)` against the papers' formulas, and against the numerical route."""

import pytest
import sympy

import epilab as el
from epilab.errors import collected_warnings
from epilab.papers import host_parasite, media_sis, seir, vaccination
from tests.gallery import GALLERY


def open_si(rate="beta*S*I", **parameters):
    return el.Model(
        ["-> S : Lambda", f"S -> I : {rate}", "S -> : mu*S", "I -> : gamma*I"],
        parameters={"Lambda": 1, "beta": 0.05, "mu": 0.1, "gamma": 0.3, **parameters},
        initial={"S": 8, "I": 1},
        infected=["I"],
    )


OPEN = open_si()
GRAY = el.Model(
    ["S -> I : beta*S*I", "I -> S : gamma*I"],
    parameters={"beta": 0.5, "gamma": 45, "N": 100},
    initial={"S": "N - 1", "I": 1},
    infected=["I"],
).with_noise(el.WhiteNoise("beta", "sigma"), sigma=0.035)
SIR = el.Model(
    ["-> S : A", "S -> I : b*S*I/(S + I + R)", "I -> R : I/5", "S -> : m*S", "R -> : d*R"],
    parameters={"A": 1, "b": 0.5, "m": 0.1, "d": 0.1},
    initial={"S": 5, "I": 1, "R": 3},
    infected=["I"],
).with_noise(el.Proportional({"S": 0.1, "I": "s", "R": 0.1}), s=0.2)
STRAINS = el.Model(
    ["-> S : 1", "S -> : S/10", "S -> I : b1*S*I", "S -> J : b2*S*J", "I -> : I/4", "J -> : J/2"],
    parameters={"b1": 0.1, "b2": 0.3},
    initial={"S": 5, "I": 1, "J": 1},
    infected=["I", "J"],
).with_noise(el.Proportional({"J": "s"}), s=0.2)
GROWING = el.Model(
    ["-> S : b*N", "S -> V : S/10", "S -> I : S*I/N", "S -> : S/10", "V -> : V/10", "I -> : I/5"],
    where={"N": "S + V + I"},
    parameters={"b": 0.2},
    initial={"S": 0.9, "V": 0, "I": 0.1},
    infected=["I"],
)
OU = {"theta": 1, "xi": 0.06}
ON_BETA = el.OU("beta", "theta", "xi")

#: Models, and their rates as derived by hand.
KNOWN = {
    "Gray": (GRAY, "beta*N - gamma - sigma**2*N**2/2"),
    "Guo": (media_sis.model(), "beta1*Lambda/mu - mu - gamma - sigma**2/2"),
    "Chen": (
        vaccination.model(),
        "beta*(mu + theta + sigma*phi - mu*alpha*(1 - sigma))/(mu + theta + phi)"
        " - mu - gamma - D2**2/2",
    ),
    "switching": (
        OPEN.with_noise(el.Switching({"beta": ["beta", "b"]}, [[0, "p"], ["q", 0]]), b=1, p=1, q=9),
        "(q*beta + p*b)/(p + q)*Lambda/mu - gamma",
    ),
    "compensated jumps": (
        OPEN.with_noise(el.Jumps({"S": -0.2, "I": "s"}, "nu"), s=-0.5, nu=0.5),
        "beta*Lambda/mu - gamma + nu*(log(1 + s) - s)",
    ),
    "culls": (
        OPEN.with_noise(el.Jumps({"S": -0.2, "I": -0.2}, "nu", compensated=False), nu=0.5),
        "beta*Lambda/(mu + nu/5) - gamma + nu*log(4/5)",
    ),
    "log-OU about its median, among noisy hosts": (
        OPEN.with_noise(
            el.LogOU("beta", "theta", "xi", center="median"),
            el.Proportional({"S": 0.1}),
            theta=0.5,
            xi=0.5,
        ),
        "beta*exp(xi**2/(4*theta))*Lambda/mu - gamma",
    ),
    "log-OU about its mean": (
        OPEN.with_noise(el.LogOU("beta", "theta", "xi"), theta=0.5, xi=0.5),
        "beta*Lambda/mu - gamma",
    ),
    "Stratonovich": (
        OPEN.with_noise(el.WhiteNoise("mu", "s", calculus="stratonovich"), s=0.1),
        "beta*Lambda/(mu - s**2/2) - gamma",
    ),
    "a second moment": (
        OPEN.with_noise(el.Proportional({"S": "s"}), el.WhiteNoise("beta", "r"), s=0.1, r=0.04),
        "beta*Lambda/mu - gamma - r**2*Lambda**2/(mu*(2*mu - s**2))",
    ),
    "a square of an OU rate": (
        open_si("20*beta^2*S*I").with_noise(ON_BETA, **OU),
        "20*(beta**2 + xi**2/(2*theta))*Lambda/mu - gamma",
    ),
    "seasons": (
        open_si("beta*(1 + e*cos(2*pi*(t - 3)/T))^2*S*I", e=0.5, T=10).with_noise(ON_BETA, **OU),
        "beta*(1 + e**2/2)*Lambda/mu - gamma",
    ),
    "a lockdown": (
        open_si("beta*(1 - e*step(t - T))*S*I", e=0.5, T=10).with_noise(ON_BETA, **OU),
        "beta*(1 - e)*Lambda/mu - gamma",
    ),
    "saturation": (
        open_si("beta*S*I/(1 + a*S)", a=0.5).with_noise(ON_BETA, **OU),
        "beta*Lambda/(mu + a*Lambda) - gamma",
    ),
    "standard incidence": (SIR, "b - 1/5 - s**2/2"),
}
#: Those whose formula is too long to be worth deriving by hand.
OTHERS = {
    "Cai": host_parasite.model(xi=0.2),
    "Cai without hosts": host_parasite.model(xi=0.8),
    "the positive part of an OU rate": open_si("max(beta, 0)*S*I").with_noise(ON_BETA, **OU),
    "regimes that move the hosts": OPEN.with_noise(
        el.Switching({"beta": [0.01, 0.1], "Lambda": [0.5, 2]}, [[0, 0.1], [0.3, 0]])
    ),
    "two strains together": STRAINS,
}


@pytest.mark.parametrize(
    ("factor", "mean"),
    [
        ("t/(k + t)", "1"),
        ("min(t, k)", "k"),
        ("(1 + cos(k*t)^2)*(1 + exp(-k*t))", "3/2"),
        ("(1 + step(k - t)*sin(k*t))", "1"),
    ],
)
def test_a_rate_with_parameters_in_its_course_is_taken_at_its_limit(factor, mean):
    found = formula(open_si(f"beta*{factor}*S*I", k=2))
    S, beta, gamma, k = sympy.S(1) / sympy.Symbol("mu"), *sympy.symbols("beta gamma k")
    exact = beta * sympy.sympify(mean, {"k": k}) * sympy.Symbol("Lambda") * S - gamma
    assert sympy.simplify(found - exact) == 0


def formula(model, **options):
    return el.invasion_rate(model, symbolic=True, **options)


def at(expression, model, **changes):
    values = {**model.parameters, **changes}
    return float(expression.subs({sympy.Symbol(p): value for p, value in values.items()}))


@pytest.mark.parametrize("name", KNOWN)
def test_the_formula_is_the_one_derived_by_hand(name):
    model, text = KNOWN[name]
    found = formula(model)
    found = found.args[0].expr if isinstance(found, sympy.Piecewise) else found
    known = sympy.sympify(text, {p: sympy.Symbol(p) for p in model.parameters})
    assert sympy.cancel(found - known) == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", [*KNOWN, *OTHERS])
def test_the_formula_is_within_four_standard_errors_of_a_simulation(name):
    model = OTHERS.get(name) or KNOWN[name][0]
    exact, simulated = at(formula(model), model), el.invasion_rate(model, seed=1)
    assert abs(simulated.value - exact) <= 4 * simulated.error + 1e-12 < 0.1 * abs(exact)


@pytest.mark.slow
@pytest.mark.parametrize("name", GALLERY)
def test_over_the_gallery_the_routes_agree_or_the_refusal_names_the_infected(name):
    plain = GALLERY[name]
    for model in plain, plain.with_noise(el.LogOU("b", 0.5, 0.4, center="median")):
        with collected_warnings():  # that the susceptibles run out
            try:
                exact = at(formula(model), model)
            except el.EpilabError as refusal:
                assert len(model.infected) > 1 and "feed one another" in str(refusal)
                continue
            simulated = el.invasion_rate(model, seed=2)
        assert abs(simulated.value - exact) <= 4 * simulated.error + 1e-7 * abs(exact)
        assert 4 * simulated.error < 0.05 * abs(exact)  # the noise adds 8% to b


@pytest.mark.parametrize("xi", [0, 0.05, 0.25, 0.68, 0.69, 2])
def test_cais_formula_has_a_case_for_the_death_of_the_host(xi):
    found, model = formula(host_parasite.model()), host_parasite.model(xi=xi)
    assert isinstance(found, sympy.Piecewise)
    assert at(found, model) == pytest.approx(host_parasite.invasion_rate(model))
    assert at(formula(model, invader="S"), model) == pytest.approx(0.39 - xi**2 / 1.2)


def test_a_formula_that_needs_a_moment_holds_only_while_that_is_finite():
    model = KNOWN["a second moment"][0]
    assert formula(model).subs({"s": 0.45, "mu": 0.1}) is sympy.nan
    with pytest.raises(el.EpilabError, match=r"needs .2\*mu > s\*\*2., which is false"):
        formula(model.with_parameters(s=0.45))


def test_a_parameter_that_is_zero_stays_in_the_formula_or_in_its_condition():
    model = vaccination.model(phi=0, D2=0)
    assert at(formula(model), vaccination.model()) == pytest.approx(-0.07421875)
    found = formula(OPEN.with_noise(el.Diffusion({"S": "(0.1 + c*S)*S"}), c=0))
    assert found.subs("c", 0.05) is sympy.nan and at(found, OPEN, c=0) == pytest.approx(0.2)


@pytest.mark.parametrize(
    ("removal", "c", "rate"),
    [
        ("0.4*c*I/(c + I)", 0, 0.2),
        ("0.4*c*I/(c + I)", 2, -0.2),
        ("min(0.4*I, c)", 0, 0.2),
        ("min(0.4*I, c)", 2, -0.2),
        ("min(0.4*I, c*I)", 0.1, 0.1),
        ("max(0.4*I, c*I)", 0.1, -0.2),
        ("0.1*I^2/(c + I)", 0, 0.1),
    ],
)
def test_a_capacity_of_zero_or_a_corner_at_zero_gives_the_slope_just_above(removal, c, rate):
    model = el.Model(
        ["-> S : 1", "S -> I : S*I/20", "S -> : S/10", "I -> : 0.3*I", f"I -> : {removal}"],
        parameters={"c": c},
        initial={"S": 8, "I": 1},
        infected=["I"],
    )
    assert el.invasion_rate(model).value == pytest.approx(rate) == at(formula(model), model)
    assert el.reproduction_number(model) == pytest.approx(0.5 / (0.5 - rate))


def test_a_critical_value_at_which_the_rate_jumps_says_so():
    model = el.Model(
        ["S -> I : S*I/2", "I -> S : I/5", "S -> V : p*S"],
        parameters={"p": 0},
        initial={"S": 0.99, "I": 0.01, "V": 0},
        infected=["I"],
    )
    with collected_warnings() as messages:
        assert el.critical_value(model, "p", (0, 1)).value == pytest.approx(0, abs=1e-12)
    assert any("jumps from one sign to the other" in message for message in messages)


def test_one_strain_invades_another_while_that_one_persists():
    found = formula(STRAINS, invader="J")
    assert at(found, STRAINS) == pytest.approx(0.3 * 2.5 - 0.52)
    assert found.subs("b1", 0.02) is sympy.nan


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (OPEN.with_noise(el.Diffusion({"S": "(0.1 + 0.05*S)*S"})), "only a local martingale"),
        (seir.model(), "E, I feed one another"),
        (OPEN.with_noise(el.LogOU("mu", 1, 0.3)), 'mean of "S.mu"'),
        (open_si("beta*S*I/(1 + S)").with_noise(el.Proportional({"S": 0.1})), "long-run mean"),
        (open_si("beta*exp(cos(t))*S*I"), "no closed form"),
        (open_si("beta*S*sqrt(I)"), "not linear"),
        (open_si("beta*S*I^p", p=1), "a parameter is the power"),
        (GROWING, "no known long-run law"),
        (SIR.with_parameters(A=0, m=0.2), "no known long-run law"),  # S dies out before R
        (OPEN.with_parameters(mu=0).with_noise(el.Proportional({"S": 0.1})), "no formula"),
        (OPEN.with_noise(el.Demographic()), "cannot handle Demographic"),
    ],
)
def test_what_cannot_be_justified_is_refused(model, words):
    with pytest.raises(el.EpilabError, match=words):
        formula(model)


def test_symbolic_is_true_or_false():
    with pytest.raises(el.EpilabError, match="symbolic must be True or False"):
        el.invasion_rate(GRAY, symbolic="yes")


def test_the_critical_value_is_exact_where_there_is_a_formula():
    cai = host_parasite.model()
    found = el.critical_value(cai, "xi", (0, 1))
    assert found.error == 0 and found.value == pytest.approx(host_parasite.critical_noise(cai))
    smaller_root = (0.5 - (0.25 - 90 * 0.035**2) ** 0.5) / 0.035**2
    assert el.critical_value(GRAY, "N", (50, 200)).value == pytest.approx(smaller_root)
    # The hosts have no variance here, so no simulation could find this.
    heavy = OPEN.with_noise(el.Proportional({"S": 1}))
    assert el.critical_value(heavy, "beta", (0, 1)) == el.Estimate(pytest.approx(0.03), 0)
