"""A right formula passes in any form, and a wrong one gets its reason."""

import pytest

from epilab.course.personal.family import Deal
from epilab.course.personal.judging import judge_unseen

# Vaccination at birth, leaky and waning; a saturating force; limited treatment; three noises.
ADA = Deal(b"a key for the tests", "ada")
# Worked out by hand, and not by the plan in student.py.
PARTS = """
P0 = p4*Lambda4/(mu3 + theta2)
S0 = ((1 - p4)*Lambda4 + theta2*P0)/(mu3 + nu2)
k = mu3 + delta6 + rho1/h5  # the ways out of I
b = beta3/a1
u = b/(mu3 + nu2)
w = (epsilon8*b + theta2*u)/(mu3 + theta2)
edges = -log(S*P*Q)
"""
R0 = "b*(S0 + epsilon8*P0)/k"


def marked(answer, text):
    return judge_unseen(answer, [PARTS, text], ADA)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("answer", "text"),
    [
        ("R0", f"R0 = {R0}"),
        ("R0", "R_0 = 'β₃ * (S0 + ε8×P0) * k**-1 / a_1'"),
        ("R0", "R0 = b*S0/k\n   + b*epsilon8*P0/k"),
        ("R0", f"R0 = 3\nR0 = exp(ln(later))\nlater = {R0}\nR0 = ..."),
        ("R0", f"R0 = {R0}\nk = 7\nS = Lambda4/mu3\nnonsense = )("),
        ("R0", "S₁ = S0 + ε₈·P0\nR0 = b∗S1·k⁻¹"),
        ("lambda", f"lambda = k*({R0} – 1) - ½·σ₈²"),
        ("lambda", f"R0 = {R0}\nλ = k*(R0 − 1) - 0.5*sigma8^2"),
        ("lambda", f"R0s = {R0} - sigma8^2/(2*k)\nk = 2*k\nlambda = (R0s - 1)*k/2"),
        ("V", "V = (M*(-log(I) - u*S - w*P - (u + w)*I) + edges + c*N^2/2)/1000 + 5"),
    ],
)
def test_an_equivalent_form_passes(answer, text):
    found = marked(answer, text)
    assert found.share == 1, found.reason


@pytest.mark.slow
@pytest.mark.parametrize(
    ("answer", "text", "reason"),
    [
        ("R0", "R0 = ...", "Not attempted"),
        ("R0", "R0 = 2.04", "in the parameters"),
        ("R0", "R0 = 2.04 + 1e-9*mu3", "where the model has"),
        ("R0", f"mu3 = 0.21\nR0 = {R0.replace('/k', '/(0.21 + delta6 + rho1/h5)')}", "model has"),
        ("R0", "R0 = b*S0/k", "where the model has"),
        ("R0", "R0 = b*S/k", "uses S"),
        ("R0", f"R0 = {R0} + t", "without t"),
        ("R0", "R0 = mu3/(mu3 - mu3)", "undefined"),
        ("R0", "R0 = x\nx = mu3*R0", "through itself"),
        ("R0", "x = mu3\n" + "x = x + x\n" * 30 + "R0 = x", "characters"),
        ("R0", "R0 = open('key').read()", "contains"),
        ("lambda", f"lambda = k*({R0} - 1)", "where the model has"),
        ("lambda", f"lambda = k*({R0} - 1) - sigma9^2/2", "where the model has"),
        ("lambda", f"lambda = abs(k*({R0} - 1) - sigma8^2/2)", "where the model has"),
        ("V", "V = N^2 - M*log(I) + edges", "in the parameters"),
        ("V", "V = abs(S - S0) + N", "corner"),
        ("V", "V = 1000*(-log(I) - u*(S + I) - w*(P + I)) - log(S*P) + N^2", "Q → 0"),
    ],
)
def test_a_wrong_answer_gets_nothing_and_its_reason(answer, text, reason):
    found = marked(answer, text)
    assert found.share == 0 and found.sure and reason in found.reason


@pytest.mark.slow
def test_a_name_used_again_in_another_question_costs_nothing():
    second = "R0 = R0 - sigma8^2/(2*k)\nlambda = k*(R0 - 1)"
    for answer in ("R0", "lambda"):
        assert judge_unseen(answer, [PARTS, f"R0 = {R0}", second, "lambda = k"], ADA).share == 1
    wrong = judge_unseen("R0", [PARTS, "R0 = 2", second], ADA)
    assert wrong.share == 0 and "in the parameters" in wrong.reason  # question 1's own fault
