"""Time read_data against pandas.read_csv on simulated rows: python tests/benchmarks/reading.py [ROWS]

pandas is told the layout of each file; read_data works it out. Each figure is the least CPU time of three runs.
The exit status is 1 if any takes more than twice as long.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from casgrey import read_data


def cpu_seconds(function, *args, **options):
    start = time.process_time()
    function(*args, **options)
    return time.process_time() - start


def main(rows):
    values = np.random.default_rng(0).normal(20, 5, (rows, 4)).round(4)
    frame = pd.DataFrame(values, pd.Index(np.arange(rows) / 10, name="time"), ["Ta", "P", "y1", "y2"])
    stamped = frame.set_axis(pd.date_range("2024-01-01", periods=rows, freq="s", name="time"))
    german = {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y %H:%M:%S"}
    forms = {
        "clean": (frame, {}, {}),
        "semicolons, decimal commas": (frame, {"sep": ";", "decimal": ","}, {}),
        "ISO stamps": (stamped, {}, {"parse_dates": ["time"]}),
        "day-first stamps, commas": (stamped, german, {"parse_dates": ["time"]}),
    }
    ratios = {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log.csv"
        for name, (table, layout, parsing) in forms.items():
            table.to_csv(path, **layout)
            np.testing.assert_allclose(read_data(path).frame, values, rtol=1e-14)
            runs = [
                (cpu_seconds(read_data, path), cpu_seconds(pd.read_csv, path, **layout, **parsing)) for _ in range(3)
            ]
            ours, theirs = np.min(runs, axis=0)
            ratios[name] = ours / theirs
            print(f"{name:28} read_data {ours:.2f} s   pandas {theirs:.2f} s   ratio {ratios[name]:.2f}")
    return int(max(ratios.values()) > 2)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if len(sys.argv) > 1 else 500_000))
