"""A row of heated zones with three states each, and a month of its simulated data. Times are in hours."""

import numpy as np
import pandas as pd

import casgrey as cg

ZONE = {"Ci": 1, "Ce": 5, "Ch": 0.3, "Rie": 1, "Rea": 6, "Rih": 1.5, "Aw": 3}
SHARED = {"Rz": 8, "si": 0.05, "se": 0.1, "S": 0.0025}


def truth(zones):
    return {f"{name}{z}": value * (1 + 0.1 * z) for z in range(zones) for name, value in ZONE.items()} | SHARED


def model(zones, off=1.3):
    """Its parameters start at `off` times the truth."""
    m = cg.Model("building")
    p = {name: m.parameter(name, off * value, min=0) for name, value in truth(zones).items()}
    outside, sun = m.input("Ta"), m.input("sun")
    air = [m.state(f"Ti{z}", 20, fixed=True) for z in range(zones)]
    for z, Ti in enumerate(air):
        Ci, Ce, Ch, Rie, Rea, Rih, Aw = (p[f"{name}{z}"] for name in ZONE)
        Te, Th = m.state(f"Te{z}", 17, fixed=True), m.state(f"Th{z}", 20, fixed=True)
        neighbours = sum(air[k] - Ti for k in (z - 1, z + 1) if 0 <= k < zones) / p["Rz"]
        m.der(Ti, ((Te - Ti) / Rie + (Th - Ti) / Rih + Aw * sun + neighbours) / Ci, diffusion=p["si"])
        m.der(Te, ((Ti - Te) / Rie + (outside - Te) / Rea) / Ce, diffusion=p["se"])
        m.der(Th, ((Ti - Th) / Rih + m.input(f"P{z}")) / Ch)
        m.output(f"y{z}", Ti, variance=p["S"])
    return m


def data(zones, rows=2880):
    rng, t = np.random.default_rng(0), 0.25 * np.arange(rows)
    heights = rng.uniform(0.1, 0.6, rows // 96 + 1)[np.arange(rows) // 96]
    inputs = pd.DataFrame({"time": t, "Ta": 5 - 4 * np.cos(2 * np.pi * t / 24)})
    inputs["sun"] = heights * np.maximum(-np.cos(2 * np.pi * t / 24), 0)
    for z in range(zones):
        inputs[f"P{z}"] = 4.0 * rng.integers(0, 2, rows // 12 + 1)[np.arange(rows) // 12]
    run = cg.simulate(model(zones), inputs, truth(zones), noise=True, seed=1)
    return run[[*inputs.columns[1:], *(f"y{z}" for z in range(zones))]]
