"""ODEBench's systems with one term removed, and data simulated from the whole system.

The systems are those of github.com/sdascoli/odeformer (d'Ascoli and others, 2024), and are no part of this project.
"""

import json
from dataclasses import dataclass
from pathlib import Path

import casadi as ca
import numpy as np
import pandas as pd
import sympy as sp
from scipy.integrate import solve_ivp

import casgrey as cg

NOISE = 0.03  # of each state's root mean square
TIMES = np.linspace(0, 10, 150)  # ODEBench's own
ERRATIC = {55, 56, 59, 60, 61}  # chaotic or nearly so: a simulation cannot follow them, so they are fitted by the EKF
FUNCTIONS = {"exp": ca.exp, "log": ca.log, "sin": ca.sin, "cos": ca.cos, "Abs": ca.fabs, "cot": lambda x: 1 / ca.tan(x)}


@dataclass
class System:
    """Each equation is a list of terms, and each term a number and a function of the states."""

    number: int
    states: list
    equations: list
    starts: list

    def removable(self, seed):
        """One term at random, of an equation that has another. None if every equation has a single term.

        Each seed takes the term after that of the seed before.
        """
        places = [(i, k) for i, terms in enumerate(self.equations) if len(terms) > 1 for k in range(len(terms))]
        first = np.random.default_rng([0, self.number]).integers(max(len(places), 1))
        return places[(first + seed) % len(places)] if places else None

    def rates(self):
        return sp.lambdify([self.states], [sum(c * g for c, g in terms) for terms in self.equations])

    def paths(self):
        rates = self.rates()
        options = {"t_eval": TIMES, "method": "LSODA", "rtol": 1e-10, "atol": 1e-12}
        return [solve_ivp(lambda _, x: rates(x), TIMES[[0, -1]], start, **options).y.T for start in self.starts]

    def std(self):
        return NOISE * np.sqrt(np.mean(np.concatenate(self.paths()) ** 2, axis=0))

    def data(self, seed, measured, noise=1.0):
        """An experiment from each of its two starts."""
        paths, rng = self.paths(), np.random.default_rng([seed, self.number, 1])
        std = noise * self.std()
        noisy = [x + std * rng.standard_normal(x.shape) for x in paths]
        return {
            str(k): pd.DataFrame({"time": TIMES, **{f"y{i}": y[:, i] for i in measured}}) for k, y in enumerate(noisy)
        }

    def model(self, measured, without=None):
        """Each term has a free coefficient, which starts at the truth, unless that is 1 or -1."""
        m = cg.Model(f"system{self.number}")
        x = [m.state(f"x{i}", start) for i, start in enumerate(self.starts[0])]
        for i, terms in enumerate(self.equations):
            rate = 0
            for k, (c, g) in enumerate(terms):
                if (i, k) != without:
                    factor = c if abs(c) == 1 else m.parameter(f"a{i}{k}", c)
                    rate += factor * sp.lambdify(self.states, g, [FUNCTIONS])(*x)
            m.der(x[i], rate)
        for i in measured:
            m.output(f"y{i}", x[i])
        return m

    def fit(self, seed, measured, without=None, method=None):
        """The start of an unmeasured state is known."""
        starts = {f"x{i}.start[{k}]": value for k, start in enumerate(self.starts) for i, value in enumerate(start)}
        known = {name: value for name, value in starts.items() if int(name[1]) not in measured}
        model, data = self.model(measured, without), self.data(seed, measured)
        method = method or ("ekf" if self.number in ERRATIC else "ml")
        options = {"fixed": known, "start": starts, "time_limit": 120}
        try:  # restarts take long on a model that cannot fit, so they are kept for one that cannot even be simulated
            return cg.fit(model, data, method, restarts=False, **options)
        except cg.ModelError:
            return cg.fit(model, data, method, **options)


def systems(path):
    """From the file odeformer/odebench/strogatz_extended.json."""
    found = []
    for entry in json.loads(Path(path).read_text(encoding="utf-8")):
        states = list(sp.symbols(f"x_:{entry['dim']}"))
        constants = {f"c_{k}": value for k, value in enumerate(entry["consts"][0])}
        equations = [sp.sympify(text.replace("^", "**")).subs(constants) for text in entry["eq"].split("|")]
        found.append(System(entry["id"], states, [_terms(equation) for equation in equations], entry["init"]))
    return found


def _terms(equation):
    """Products are multiplied out, but not denominators or the arguments of functions."""
    whole = {part: sp.Dummy() for part in equation.atoms(sp.Function, sp.Pow) if not _is_monomial(part)}
    expanded = sp.expand(equation.xreplace(whole))
    pairs = [term.as_coeff_Mul() for term in expanded.as_ordered_terms()]
    back = {dummy: part for part, dummy in whole.items()}
    return sorted(((float(c), g.xreplace(back)) for c, g in pairs), key=lambda pair: str(pair[1]))


def _is_monomial(part):
    return part.is_Pow and part.base.is_Symbol and part.exp.is_Integer
