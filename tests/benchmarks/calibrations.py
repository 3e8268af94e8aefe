"""Calibrate the models of examples/library on simulated data. They need IBPSA and the Modelica Standard Library.

    python tests/benchmarks/calibrations.py LIBRARY_FOLDER ...

Each fit starts from the file's values. Times are processor times.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import casgrey as cg

MODELS = Path(__file__).parents[2] / "examples" / "library"


def steps(rng, rows, every, low, high):
    return np.repeat(rng.uniform(low, high, rows // every + 1), every)[:rows]


def zone(rng):
    inputs = pd.DataFrame({"time": 900.0 * np.arange(672), "heating": steps(rng, 672, 16, 0, 2000)})
    return inputs, {"zone.RExtRem": 0.022, "zone.CInt[1]": 1.1e7, "zone.gWin": 0.45, "zone.hConInt": 3.2}, ["T"]


def radiator(rng):
    inputs = pd.DataFrame({"time": 60.0 * np.arange(360), "power": steps(rng, 360, 30, 0, 2500)})
    inputs = inputs.assign(flowRate=steps(rng, 360, 45, 0.01, 0.06), TRoom=293.15)
    truth = {"radiator.Q_flow_nominal": 2400.0, "radiator.n": 1.32, "vessel.V": 0.03}
    return inputs, truth, ["TSupply", "TReturn"]


def main(*libraries):
    for file, case in ("Zone.mo", zone), ("RadiatorLoop.mo", radiator):
        began = time.process_time()
        model = cg.load_model(MODELS / file, libraries=libraries)
        print(f"{file} loads in {time.process_time() - began:.1f} s", flush=True)
        inputs, truth, outputs = case(np.random.default_rng(0))
        noise = {f"{name}.variance": 0.05**2 for name in outputs}
        data = cg.simulate(model, inputs, truth | noise, noise=True, seed=1)[[*inputs.columns[1:], *outputs]]
        began = time.process_time()
        fit = cg.fit(model, data, free=list(truth))
        print(fit, f"\nThe fit takes {time.process_time() - began:.1f} s")
        for name, value in truth.items():
            print(f"  {name}: {(fit.params[name] - value) / fit.stderr[name]:+.1f} standard errors from {value:g}")
        with tempfile.TemporaryDirectory() as folder:
            fit.save(saved := Path(folder, "fit.json"))
            print(
                f"  saved in {saved.stat().st_size / 1e6:.1f} MB, and opens with log L {cg.load_fit(saved).loglik:.3f}"
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
