r"""Read the LaTeX of the problem sheets.

SymPy's own LaTeX parsers take \beta(a - m) for a function's value, and know no \mathbb{E}[X].
"""

import re

import sympy

# A mean or a function's value is one symbol. So is a differential, and no quantity is called d.
NAME = r"""
    \\mathbb\{E\}(?:\[[^]]*\]|[A-Za-z]) | \\operatorname\{Var\}[A-Za-z]
  | \\operatorname\{Cov\}\([^)]*\) | \\langle\ \w\\rangle_t
  | \\beta\(I(?:\^\*)?\) | f\(X(?:_0)?\) | \\Delta\ [tW]
  | (?:dt|dW|\\[A-Za-z]+|[A-Za-z]) (?:_\{\w+\}|_\w)? (?:\^\*)?
"""
TOKEN = re.compile(rf"{NAME} | \d+(?:\.\d+)? | \S", re.X)
RELATION = re.compile(r"(=|<|>|\\(?:le|ge|approx)(?![a-z]))")
BRACKETS = {"(": ")", "[": "]", "{": "}"}
FUNCTIONS = {
    r"\sqrt": sympy.sqrt,
    r"\exp": sympy.exp,
    r"\ln": sympy.log,
    r"\sin": sympy.sin,
    r"\cos": sympy.cos,
    r"\Phi": lambda x: sympy.erfc(-x / sympy.sqrt(2)) / 2,
}


def tex(text):
    """The expression, with exact numbers and positive symbols."""
    text = re.sub(r"\\,|\\left|\\right(?![a-z])|\\cdot|\\times", " ", text)
    text = re.sub(r"(\\t?frac)(\d)(\\[a-z]+|\w)", r"\1{\2}{\3}", text)
    text = re.sub(r"(\^|\\sqrt)(\d)", r"\1{\2}", text)
    tokens = [None, *reversed(TOKEN.findall(text))]
    value = _sum(tokens)
    assert tokens == [None], f"Cannot read {text}"
    return value


def symbols(names):
    return [tex(name) for name in names.split()]


def _sum(tokens):
    total = 0 if tokens[-1] == "-" else _product(tokens)
    while tokens[-1] in ("+", "-"):
        sign = 1 if tokens.pop() == "+" else -1
        total += sign * _product(tokens)
    return total


def _product(tokens):
    value = _power(tokens)
    while tokens[-1] not in (None, "+", "-", *BRACKETS.values()):
        if tokens[-1] == "/":
            tokens.pop()
            value /= _power(tokens)
        else:
            value *= _power(tokens)
    return value


def _power(tokens):
    base = _atom(tokens)
    if tokens[-1] != "^":
        return base
    tokens.pop()
    return base ** _atom(tokens)


def _atom(tokens):
    token = tokens.pop()
    if token in BRACKETS:
        value = _sum(tokens)
        assert tokens.pop() == BRACKETS[token], f"{token} is not closed"
        return value
    if token in (r"\frac", r"\tfrac"):
        return _atom(tokens) / _atom(tokens)
    if token in FUNCTIONS:
        return FUNCTIONS[token](_atom(tokens))
    if token[0].isdigit():
        return sympy.Rational(token)
    assert re.fullmatch(NAME, token, re.X), f"Cannot read {token}"
    return sympy.E if token == "e" else sympy.Symbol(token, positive=True)


def chains(page):
    """Each formula, as [side, relation, side, ...]. Rows that continue one another are joined."""
    found = []
    for display, inline in re.findall(r"\$\$(.*?)\$\$|\$(.*?)\$", page, re.S):
        rows = re.sub(r"\\(begin|end)\{aligned\}|\\tag.*", "", display or inline)
        for row in re.split(r"\\\\|\\qquad", rows):
            formula = row.split("&&")[0].replace("&", "")
            parts = [part.strip(" \n,.") for part in RELATION.split(formula)]
            if parts[0] or not display:
                found.append(parts)
            elif len(parts) > 1:
                found[-1] += parts[1:]
    return found


def boxes(page):
    """What each box holds, in order."""
    found = []
    for rest in page.split(r"\boxed{")[1:]:
        depth = end = 0
        while depth >= 0:
            depth += {"{": 1, "}": -1}.get(rest[end], 0)
            end += 1
        found.append(rest[: end - 1])
    return found
