"""How often a 95 % interval holds the truth, for each way of reading a decay. SciPy draws the readings.

python tests/benchmarks/readings.py [DATA_SETS]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import casgrey as cg

RATE, TIMES = 0.6, np.linspace(0, 5, 61)[1:]
MEAN = 40 * np.exp(-RATE * TIMES)
AVERAGES = -np.diff(40 * np.exp(-RATE * np.append(0, TIMES))) / RATE / TIMES[0]
TRIPLED = np.repeat(TIMES[2::3], 3)

# For each: the law of the readings, the output's options, and the method.
CASES = {
    "normal": (stats.norm(MEAN, 1), {}, "ml"),
    "lognormal": (stats.lognorm(0.3, scale=MEAN), {"distribution": "lognormal"}, "ml"),
    "student": (stats.t(4, MEAN, 1), {"distribution": "student"}, "ml"),
    "laplace": (stats.laplace(MEAN, 1), {"distribution": "laplace"}, "ml"),
    "poisson": (stats.poisson(MEAN), {"distribution": "poisson"}, "ml"),
    "negative_binomial": (stats.nbinom(5, 5 / (5 + MEAN)), {"distribution": "negative_binomial"}, "ml"),
    "censored": (stats.lognorm(0.3, scale=MEAN), {"distribution": "lognormal"}, "ml"),
    "replicates": (stats.norm(40 * np.exp(-RATE * TRIPLED), 1), {}, "ml"),
    "means": (stats.norm(AVERAGES, 1), {"average": True}, "ekf"),
}


def coverage(name, count):
    law, options, method = CASES[name]
    m = cg.Model("Decay")
    x = m.state("x", 30, min=0)
    m.der(x, -m.parameter("k", 0.4, min=0) * x)
    m.output("y", x, **options)
    rng, held, converged = np.random.default_rng(0), 0, 0
    for _ in range(count):
        y = law.rvs(random_state=rng)
        if name == "censored":
            y = ["<5" if value < 5 else ">30" if value > 30 else str(value) for value in y]
        table = pd.DataFrame({"time": TRIPLED if name == "replicates" else TIMES, "y": y})
        fit = cg.fit(m, cg.Data(table, t0=0, repeated="keep"), method)
        lower, upper = fit.intervals().loc["k", ["lower", "upper"]]
        held, converged = held + (lower < RATE < upper), converged + fit.converged
    return f"{name}: {100 * held / count:.1f} % of {count}; {converged} converged"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in CASES:
        print(coverage(name, int(sys.argv[1]) if sys.argv[1:] else 500), flush=True)
