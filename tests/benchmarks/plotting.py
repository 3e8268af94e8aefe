"""Time Fit.plot on a million simulated rows against plain matplotlib: python tests/benchmarks/plotting.py [ROWS]

Both draw the readings, the prediction with its band, the free simulation and the input, and write a PNG. matplotlib is
handed the finished predictions; Fit.plot's time includes making them. The figures are CPU times. Saving, loading and
the report are timed too.
"""

import io
import sys
import tempfile
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.signal import lfilter

import casgrey as cg


def cpu_seconds(function, *args):
    start = time.process_time()
    function(*args)
    return time.process_time() - start


def simulated_fit(rows):
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(0, 1, rows // 500 + 1), 500)[:rows]
    y = lfilter([0, 0.1], [1, -0.9], u + rng.normal(0, 0.3, rows)) + rng.normal(0, 0.05, rows)
    m = cg.Model("lag")
    x = m.state("x", 0, fixed=True)
    m.der(x, (m.input("u") - x) / m.parameter("tau", 9, min=0), diffusion=0.0316)
    m.output("y", x, variance=0.0025)
    return cg.fit(m, pd.DataFrame({"time": np.arange(rows), "u": u, "y": y}))


def plain_plot(frame, predicted, free):
    figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(9, 4.5))
    reach = 1.96 * predicted["y.std"]
    top.fill_between(frame.index, predicted.y - reach, predicted.y + reach, alpha=0.2, linewidth=0)
    top.plot(frame.y, ".", predicted.y, "-", free.y, "-", markersize=1.2)
    bottom.plot(frame.u, drawstyle="steps-post")
    figure.savefig(io.BytesIO(), format="png")


def main(rows):
    plt.switch_backend("Agg")
    fit = simulated_fit(rows)
    peer = cpu_seconds(plain_plot, fit.data.frame, fit.predict(), fit.predict(steps=None))
    print(f"{rows:,} rows: matplotlib {peer:.1f} s")
    for parameters in False, True:
        ours = cpu_seconds(lambda wide=parameters: fit.plot(parameters=wide).savefig(io.BytesIO(), format="png"))
        print(f"Fit.plot with {parameters=}: {ours:.1f} s, ratio {ours / peer:.2f}")
    with tempfile.TemporaryDirectory() as folder:
        for path in (Path(folder, "fit.json"), Path(folder, "fit.html")):
            print(f"{path.name}: {cpu_seconds(fit.save, path):.1f} s, {path.stat().st_size / 1e6:.1f} MB")
        print(f"load_fit: {cpu_seconds(cg.load_fit, Path(folder, 'fit.json')):.1f} s")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1_000_000)
