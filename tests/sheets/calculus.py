"""The general methods by which the tests solve a problem from its equations."""

import re

import sympy

import epilab as el


class SDE:
    """dX = drift dt + noise dW, with a column of noise for each Brownian motion."""

    def __init__(self, states, drift, noise):
        self.states, self.drift = list(states), sympy.Matrix(drift)
        self.noise = sympy.Matrix(noise)

    def subs(self, values):
        return SDE(self.states, self.drift.subs(values), self.noise.subs(values))

    def gradient(self, F):
        return sympy.Matrix([F]).jacobian(self.states)

    def correction(self, F):
        return (self.noise.T * sympy.hessian(F, self.states) * self.noise).trace() / 2

    def L(self, F):
        return self.gradient(F).dot(self.drift) + self.correction(F)

    def variation(self, F):
        """The rate at which the quadratic variation of F grows."""
        return sum(entry**2 for entry in self.gradient(F) * self.noise)

    def jacobian(self):
        return self.drift.jacobian(self.states)

    def equilibrium(self):
        """The one at which every state is positive."""
        [point] = sympy.solve(list(self.drift), self.states, dict=True)
        return point

    def stratonovich(self):
        """The Itô form of these equations, if they are read in Stratonovich's sense."""
        drift = self.drift
        for k in range(self.noise.cols):
            drift = drift + self.noise[:, k].jacobian(self.states) * self.noise[:, k] / 2
        return SDE(self.states, drift, self.noise)

    def coloured(self, theta):
        """OU noise of the same long-run intensity, in place of the one white noise."""
        m = sympy.Dummy("m")
        drift = [*(self.drift + self.noise * m), -theta * m]
        return SDE([*self.states, m], drift, [0] * len(self.states) + [theta])

    def covariance(self, point=()):
        """The Gaussian approximation, from the Lyapunov equation."""
        point = {state: 0 for state in self.states} | dict(point)
        J, G, n = self.jacobian().subs(point), self.noise.subs(point), len(self.states)
        C = sympy.Matrix(n, n, lambda i, j: sympy.Symbol(f"C{min(i, j)}{max(i, j)}"))
        unknowns = list(C.free_symbols)
        [values] = sympy.linsolve(list(J * C + C * J.T + G * G.T), unknowns)
        return C.subs(dict(zip(unknowns, map(sympy.factor, values), strict=True)))

    def density_power(self, end):
        """The power of the distance from `end` in the stationary density of the one state."""
        [x], square = self.states, self.variation(self.states[0])
        slope = (2 * self.drift[0] - square.diff(x)) / square  # of ln p, at zero flux
        return sympy.cancel((x - end) * slope).subs(x, end)

    def mean(self, F, moments):
        """The mean of F, given that of each product of states in it."""
        terms = sympy.Add.make_args(sympy.expand(F))
        pairs = [term.as_independent(*self.states, as_Add=False) for term in terms]
        return sum(factor * ({1: 1} | moments)[product] for factor, product in pairs)

    def model(self):
        """The same equations in epilab. Every parameter must have been given its value."""
        names = [plain(state) for state in self.states]
        equations = dict(zip(names, map(plain, self.drift), strict=True))
        model = el.Model.from_equations(equations, parameters={}, initial=dict.fromkeys(names, 1))
        for column in self.noise.T.tolist():
            terms = {name: plain(g) for name, g in zip(names, column, strict=True) if g != 0}
            model = model.with_noise(el.Diffusion(terms))
        return model


def plain(expression):
    return re.sub(r"\\", "", str(expression))


def root(expression, unknown):
    """The one solution of expression = 0. The unknown may be a square, and need not be positive."""
    x = sympy.Dummy("x")
    [value] = sympy.solve(sympy.cancel(sympy.together(expression)).subs(unknown, x), x)
    return value


def maximum(parabola, x):
    return parabola.subs(x, root(parabola.diff(x), x))
