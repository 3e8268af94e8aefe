"""`suggest` on larger models with one term removed. The data are simulated.

python tests/benchmarks/large_terms.py door
"""

import argparse
import os
import sys
from pathlib import Path

import casgrey as cg

sys.path.insert(0, str(Path(__file__).parents[1]))

import building as zones
import simulated


def door():
    """Twelve states, of which four are measured for a week. The model lacks an exchange between two zones."""
    whole = zones.model(4, off=1)
    flow = 0.15 * (whole["Ti0"] - whole["Ti3"])
    whole._drifts["Ti0"] -= flow / whole["Ci0"]
    whole._drifts["Ti3"] += flow / whole["Ci3"]
    inputs = zones.data(4, 672).drop(columns=[f"y{z}" for z in range(4)]).reset_index()
    return cg.fit(zones.model(4), simulated.measured(whole, inputs), "ekf")


def cascade(feedback):
    """Four genes, each with its messenger and its protein. Each protein switches on the next gene."""
    m = cg.Model("cascade")
    messengers, proteins = ([m.state(f"{kind}{i}", 0.5, fixed=True) for i in range(4)] for kind in "MP")
    for i, (M, P, cause) in enumerate(zip(messengers, proteins, [m.input("u"), *proteins], strict=False)):
        rate, K = m.parameter(f"v{i}", 2 + 0.3 * i, min=0), m.parameter(f"K{i}", 1.2 + 0.1 * i, min=0)
        repressed = feedback / (1 + (proteins[3] / 1.3) ** 4) if i == 1 else 0
        m.der(M, rate * cause**2 / (K**2 + cause**2) + repressed - 1.5 * M)
        m.der(P, M - m.parameter(f"d{i}", 0.6 + 0.05 * i, min=0) * P)
        m.output(f"y{i}", P, variance=m.parameter(f"S{i}", 1e-4, min=0))
    return m


def genes():
    """Eight states, of which the proteins are measured. The model lacks 0.8/(1 + (P3/1.3)**4) in der(M1)."""
    inputs = simulated.steps(200, every=20)
    inputs["u"] -= 0.4
    return cg.fit(cascade(0), simulated.measured(cascade(0.8), inputs), "ml")


if __name__ == "__main__":
    fits = {fit.__name__: fit for fit in (door, genes)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("case", choices=fits)
    fit, began = fits[parser.parse_args().case](), sum(os.times()[:4])
    print(cg.suggest(fit))
    print(f"{sum(os.times()[:4]) - began:.0f} s of CPU time")
