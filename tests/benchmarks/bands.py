"""How many later readings the 95 % forecast bands hold, with and without the parameters' uncertainty.

    python tests/benchmarks/bands.py [RUNS] [CASE ...]

Each run simulates a record, fits its first rows, and forecasts the rest by free simulation from the inputs alone.
"""

import sys
import time
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import pandas as pd

import casgrey as cg

FIRST_SEED = 1000


class Case(NamedTuple):
    model: cg.Model
    method: str
    inputs: pd.DataFrame
    fitted: int  # rows
    truth: Any = None


def logistic(variance=4.0, distribution="normal", diffusion=None):
    m = cg.Model("logistic")
    r, K = m.parameter("r", 0.5, min=0), m.parameter("K", 100, min=0)
    x = m.state("x", 5, min=0)
    m.der(x, r * x * (1 - x / K), diffusion=diffusion and m.parameter("sigma", diffusion, min=0))
    m.output("y", x, variance=variance and m.parameter("S", variance, min=0), distribution=distribution)
    return m


def room(diffusion=None, distribution="normal", split=False):
    """With `split`, the data determine only the products R C and R gain."""
    m = cg.Model("room")
    R, C, T = m.parameter("R", 2, min=0), m.parameter("C", 10, min=0), m.state("T", 2)
    power = m.input("P") * (m.parameter("gain", 1, min=0) if split else 1)
    m.der(T, (power - T / R) / C, diffusion=diffusion and m.parameter("sigma", diffusion, min=0))
    m.output("y", T, variance=m.parameter("S", 0.01, min=0), distribution=distribution)
    return m


def epidemic():
    m = cg.Model("epidemic")
    beta, gamma = m.parameter("beta", 0.5, min=0), m.parameter("gamma", 0.2, min=0)
    S, ill = m.state("S", 4990, fixed=True), m.state("I", 10, fixed=True)
    m.der(S, -beta * S * ill / 5000)
    m.der(ill, beta * S * ill / 5000 - gamma * ill)
    m.output("y", ill, distribution="negative_binomial")
    return m


def doses():
    m = cg.Model("doses")
    ka, ke, V = (m.parameter(name, value, min=0) for name, value in (("ka", 1.0), ("ke", 0.1), ("V", 20)))
    gut, blood = m.state("gut", 0, fixed=True), m.state("blood", 0, fixed=True)
    m.der(gut, m.impulse("dose") - ka * gut)
    m.der(blood, ka * gut - ke * blood)
    m.output("y", blood / V, variance=m.parameter("S", 0.04, min=0))
    return m


def tank():
    m = cg.Model("tank")
    a, b, h = m.parameter("a", 0.1, min=0), m.parameter("b", 0.08, min=0), m.state("h", 1)
    m.der(h, b * m.input("P") - a * ca.sqrt(ca.fmax(h, 0)), diffusion=m.parameter("sigma", 0.03, min=0))
    m.output("y", h, variance=m.parameter("S", 0.002, min=0))
    return m


def cases():
    growth = pd.DataFrame({"time": np.arange(61) / 3})  # x is half of K at t = 5.9
    heating = pd.DataFrame(
        {"time": np.arange(160.0), "P": np.append(np.resize(np.repeat([1, 3, 0.5], 10), 100), [4] * 60)}
    )
    dosing = pd.DataFrame({"time": np.arange(72.0), "dose": 100.0 * (np.arange(72) % 12 == 0)})
    return {
        "logistic to 80 % of K, ML": Case(logistic(), "ml", growth, 27),
        "logistic to 60 % of K, ML": Case(logistic(), "ml", growth, 21),
        "logistic to 60 % of K, OE": Case(logistic(), "oe", growth, 21),
        "logistic to 40 % of K, ML": Case(logistic(), "ml", growth, 16),
        "logistic to 20 % of K, precise, ML": Case(logistic(0.01), "ml", growth, 10),
        "logistic, log-normal, ML": Case(logistic(0.003, "lognormal"), "ml", growth, 21),
        "logistic, Poisson, ML": Case(logistic(None, "poisson"), "ml", growth, 27),
        "logistic with diffusion, EKF": Case(logistic(1.0, diffusion=0.5), "ekf", growth, 27),
        "room, ML": Case(room(), "ml", heating, 25),
        "room, Student, ML": Case(room(distribution="student"), "ml", heating, 40),
        "room, factors undetermined, ML": Case(room(split=True), "ml", heating, 25),
        "room with a needless diffusion, EKF": Case(room(0.05), "ekf", heating, 60, {"sigma": 0}),
        "room with diffusion, EKF": Case(room(0.05), "ekf", heating, 100),
        "room with diffusion, AMLE": Case(room(0.05), "amle", heating, 100),
        "room with diffusion, PEM": Case(room(0.05), "pem", heating, 100),
        "tank with diffusion, UKF": Case(tank(), "ukf", heating, 100),
        "epidemic, negative binomial, ML": Case(epidemic(), "ml", growth * 3, 25, {"y.dispersion": 0.01}),
        "repeated doses, ML": Case(doses(), "ml", dosing, 12),
    }


def run(case, seed):
    """The share of the later readings within each kind of band, or None if the fit does not converge."""
    inputs = list(case.inputs.columns)
    log = cg.simulate(case.model, case.inputs, case.truth, noise=True, seed=seed).reset_index()
    fit = cg.fit(case.model, log[[*inputs, "y"]][: case.fitted], case.method)
    if not fit.converged:
        return None
    later, y = log[inputs][case.fitted :], log.y.to_numpy()[case.fitted :]
    plain, wide = (fit.predict(later, None, parameters=parameters) for parameters in (False, True))

    def by_std(frame):
        return np.mean(np.abs(y - frame.y) <= 1.96 * frame["y.std"])

    return by_std(plain), np.mean((wide["y.lower"] <= y) & (y <= wide["y.upper"])), by_std(wide)


def main(runs=200, *chosen):
    print("| case | noise alone | lower to upper | its error | 1.96 std | not converged | CPU seconds |")
    print("|---|---|---|---|---|---|---|")
    for name, case in cases().items():
        if chosen and not any(part in name for part in chosen):
            continue
        began = time.process_time()
        results = [run(case, FIRST_SEED + k) for k in range(int(runs))]
        held = 100 * np.array([result for result in results if result is not None])
        (plain, band, by_std), error = held.mean(axis=0), held[:, 1].std() / np.sqrt(len(held))
        figures = " | ".join(f"{figure:.1f}" for figure in (plain, band, error, by_std))
        print(f"| {name} | {figures} | {results.count(None)} | {time.process_time() - began:.0f} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
