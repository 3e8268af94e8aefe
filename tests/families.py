"""Generated problems of many families, in any units, and SciPy's own judgement of a fit to one. All are simulated."""

import math
import time
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import casadi as ca
import numpy as np
import pandas as pd
from scipy import integrate, optimize

import casgrey as cg


class Family(NamedTuple):
    """`drift(x, u, p, lib)` works on numbers with lib = math, and on symbols with lib = casadi."""

    drift: Callable
    truth: tuple
    start: tuple
    duration: float
    measured: tuple = (0,)
    levels: tuple = (0.0,)  # of the input, one after the other


def _robertson(x, u, p, lib):
    return [-p[0] * x[0] + p[1] * x[1] * x[2], p[0] * x[0] - p[1] * x[1] * x[2] - 3e5 * x[1] ** 2, 3e5 * x[1] ** 2]


def _monod(x, u, p, lib):
    growth = p[0] * x[1] / (p[1] + lib.fabs(x[1])) * x[0]
    return [growth, -growth / p[2]]


def _hill(x, u, p, lib):
    signal = lib.fabs(x[0]) ** p[1]
    return [u - p[0] * x[0], signal / (1 + signal) - p[2] * x[1]]


def _enzyme(x, u, p, lib):
    binding = 300 * x[0] * (0.1 - x[1]) - 300 * p[0] * x[1]
    return [-binding, binding - p[1] * x[1]]


STEPS = (1.0, -0.5, 0.3, -1.0, 0.7, 0.0)
PULSES = (0.0, 1.0, 0.0, 2.0, 0.5, 0.0)
FAMILIES = {
    "lags": Family(
        lambda x, u, p, _: [(p[0] * u - x[0]) / p[1], (x[0] - x[1]) / p[2]], (2, 0.5, 4), (0, 0), 40, (1,), STEPS
    ),
    "oscillator": Family(lambda x, u, p, _: [x[1], u - p[0] * x[0] - p[1] * x[1]], (2, 0.3), (1, 0), 20, (0,), STEPS),
    "Duffing": Family(
        lambda x, u, p, _: [x[1], u - p[0] * x[0] - p[1] * x[0] ** 3 - p[2] * x[1]],
        (1, 1.5, 0.4),
        (0.5, 0),
        25,
        (0,),
        STEPS,
    ),
    "van der Pol": Family(lambda x, u, p, _: [x[1], p[0] * (1 - x[0] ** 2) * x[1] - p[1] * x[0]], (3, 1), (2, 0), 16),
    "predator and prey": Family(
        lambda x, u, p, _: [x[0] * (p[0] - p[1] * x[1]), x[1] * (x[0] - p[2])], (1.2, 0.8, 1), (3, 0.5), 14, (0, 1)
    ),
    "epidemic": Family(
        lambda x, u, p, _: [-p[0] * x[0] * x[1], (p[0] * x[0] - p[1]) * x[1]], (1.7, 0.45), (1, 1e-3), 15, (1,)
    ),
    "kinetics": Family(
        lambda x, u, p, _: [-p[0] * x[0] ** 2, p[0] * x[0] ** 2 - p[1] * x[1]], (2, 0.4), (1, 0), 8, (0, 1)
    ),
    "stiff kinetics": Family(_robertson, (0.4, 1e3), (1, 0, 0), 20),
    "enzyme": Family(_enzyme, (0.4, 3), (1, 0), 10),
    "batch culture": Family(_monod, (0.8, 0.05, 0.5), (0.05, 2), 8, (0, 1)),
    "saturation": Family(
        lambda x, u, p, lib: [p[0] * lib.tanh(p[1] * u) - p[2] * x[0]], (1, 2, 0.6), (0,), 30, (0,), STEPS
    ),
    "tank": Family(lambda x, u, p, lib: [p[0] * u + 0.1 - p[1] * lib.sqrt(x[0])], (0.6, 0.5), (1,), 40, (0,), PULSES),
    "friction": Family(
        lambda x, u, p, lib: [x[1], u - p[0] * x[0] - p[1] * lib.tanh(x[1] / 0.01)], (1.5, 0.1), (1, 0), 24, (0,), STEPS
    ),
    "Hill term": Family(_hill, (0.6, 2.5, 0.8), (0, 0), 30, (1,), PULSES),
    "runaway reaction": Family(
        lambda x, u, p, lib: [-p[0] * x[0] * lib.exp(x[1]), 5 * p[0] * x[0] * lib.exp(x[1]) - p[1] * x[1]],
        (0.1, 0.6),
        (1, 0),
        8,
        (0, 1),
    ),
}
FLAW = 0.01  # a slightly wrong model lacks a loss of this share of the first state, in each unit of time


class Problem:
    """Problem number `seed`. Its times and values have no unit, but those of `model` and `data` have random ones."""

    def __init__(self, seed, most_rows=5000):
        rng = np.random.default_rng([2024, seed])
        self.name = list(FAMILIES)[seed % len(FAMILIES)]
        family = self.family = FAMILIES[self.name]
        self.rows = round(math.exp(rng.uniform(math.log(5), math.log(most_rows))))
        self.wrong, self.method = bool(rng.random() < 0.4), str(rng.choice(["ml", "ml", "oe", "ekf"]))
        self.truth = np.array(family.truth) * np.exp(rng.uniform(-0.2, 0.2, len(family.truth)))
        self.first = self.truth * np.exp(rng.uniform(-0.7, 0.7, len(self.truth)) * (rng.random() < 0.7))
        self.t = np.linspace(0, family.duration, self.rows + 1)
        if rng.random() < 0.3:
            self.t[1:-1] += rng.uniform(-0.4, 0.4, self.rows - 1) * self.t[1]
        self.u = np.array(family.levels)[(np.arange(self.rows + 1) * len(family.levels)) // (self.rows + 1)]
        clean = self.simulated(self.truth, FLAW * self.wrong)
        self.y = clean + 10 ** rng.uniform(-3, -1.3) * np.ptp(clean, axis=0) * rng.standard_normal(clean.shape)

        self.unit, time_unit = 10 ** rng.uniform(-6, 6), 10 ** rng.uniform(-3, 5)
        self.parameter_units = 10 ** rng.uniform(-6, 6, len(self.truth))
        self.model = self._model(10 ** rng.uniform(-6, 6, len(family.start)), time_unit)
        readings = {f"y{i}": self.unit * y for i, y in enumerate(self.y.T)}
        self.data = pd.DataFrame({"time": (self.t + rng.choice([0, 0, 1e4])) * time_unit, "u": self.u, **readings})

    def __str__(self):
        return f"{self.name}, {self.rows} rows, {self.method}" + ", slightly wrong" * self.wrong

    def _model(self, units, time_unit):
        m, family = cg.Model(self.name), self.family
        p = [
            m.parameter(f"p{i}", v * s, min=0) / s
            for i, (v, s) in enumerate(zip(self.first, self.parameter_units, strict=True))
        ]
        x = [m.state(f"x{i}", v * s, fixed=True) / s for i, (v, s) in enumerate(zip(family.start, units, strict=True))]
        for i, slope in enumerate(family.drift(x, m.input("u"), p, ca)):
            m.der(f"x{i}", slope * units[i] / time_unit, diffusion=0)
        for i, k in enumerate(family.measured):
            m.output(f"y{i}", self.unit * x[k])
        return m

    def simulated(self, p, flaw=0.0, tolerance=1e-12):
        """The measured states, by LSODA from one step of the input to the next."""

        def drift(x, _, u):
            slopes = self.family.drift(x.tolist(), u, p, math)
            slopes[0] -= flaw * x[0]
            return slopes

        p, x = list(p), np.tile(np.array(self.family.start, dtype=float), (len(self.t), 1))
        for a, b in pairwise(np.union1d(np.flatnonzero(np.diff(self.u)) + 1, [0, self.rows])):
            options = {"rtol": tolerance, "atol": tolerance * 1e-3, "mxstep": 10**6}
            x[a : b + 1] = integrate.odeint(drift, x[a].copy(), self.t[a : b + 1], (float(self.u[a]),), **options)
        return x[:, self.family.measured]

    def loglik(self, p):
        """In the data's units, at the best variances: one for OE, and otherwise one for each output."""
        squares = (self.unit * (self.y - self.simulated(p))) ** 2
        variances = squares.mean(axis=None if self.method == "oe" else 0) * np.ones(self.y.shape[1])
        return -len(self.y) / 2 * np.sum(np.log(2 * np.pi * variances) + 1)

    def seconds_by_scipy(self):
        """Least squares over odeint from the same start: one descent, with no check and no standard errors."""
        began = time.perf_counter()
        scale = np.ptp(self.y, axis=0)
        optimize.least_squares(
            lambda z: ((self.y - self.simulated(np.exp(z), 0, 1e-9)) / scale).ravel(), np.log(self.first)
        )
        return time.perf_counter() - began


class Verdict(NamedTuple):
    converged: bool
    warnings: list  # their kinds
    error: float  # log L as reported, less SciPy's at the same estimates
    gain: float  # SciPy's log L at the estimates, less that at the truth
    seconds: float

    @property
    def misleads(self):
        return self.converged and not self.warnings and not (abs(self.error) <= 0.01 and self.gain >= -0.01)


def judge(problem, **options):
    fit = cg.fit(problem.model, problem.data, problem.method, **options)
    kinds = [warning.kind for warning in fit.warnings]
    if not fit.converged:
        return Verdict(False, kinds, np.nan, np.nan, fit.seconds)
    exact = problem.loglik(fit.params.to_numpy()[: len(problem.truth)] / problem.parameter_units)
    return Verdict(True, kinds, fit.loglik - exact, exact - problem.loglik(problem.truth), fit.seconds)
