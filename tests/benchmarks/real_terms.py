"""What `suggest` and `improve` find, unaided, in other people's data.

python tests/benchmarks/real_terms.py ../shared/cases flexhouse --steps 2
"""

import argparse
import os
import sys
from pathlib import Path

import pandas as pd

import casgrey as cg

sys.path.insert(0, str(Path(__file__).parents[2] / "examples"))
import cascaded_tanks


def flexhouse(cases, **options):
    data = cg.read_data(cases / "flexhouse_prbs/inputPRBS1.csv")
    fit = cg.fit(cg.load_model("casgrey:Building.mo", "Ti"), data, cg.EKF(huber=3))
    print(cg.improve(fit, **options))
    print("Bacher and Madsen's TiTh has the log L 3911.")


def tanks(cases, **options):
    """The test record is only scored."""
    data, test = cascaded_tanks.read(cases / "cascaded_tanks/dataBenchmark.csv")
    better = cg.improve(cg.fit(cascaded_tanks.plain(), data), **options)
    fitted, tested = (cascaded_tanks.rmse(better.fit, record) for record in (data, test))
    print(f"{better}\nRMSE: {fitted:.3f} V on the fitted record, and {tested:.3f} V on the test record")


def furnace(cases, **options):
    """From one lag, without the dead time or the disturbance of Box and Jenkins' model."""
    data = pd.read_csv(cases / "gas_furnace/gas-furnace.csv")
    m = cg.Model("furnace")
    gain, tau, x = m.parameter("K", -1), m.parameter("tau", 20, min=0), m.state("x", 0)
    m.der(x, (gain * m.input("InputGasRate") - x) / tau)
    m.output("CO2", m.parameter("y0", 53) + x)
    print(cg.improve(cg.fit(m, cg.Data(data, time_step=9, hold="linear")), **options))


def bioreactor(cases, **_):
    data = pd.read_csv(cases / "ctsm_bioreactor/sde0_1.csv", sep=";", names=["t", "F", "yX", "yS", "yV"])
    print(cg.suggest(cg.fit(cg.load_model("casgrey:FedBatchMonod.mo"), data)))


if __name__ == "__main__":
    runs = {run.__name__: run for run in (flexhouse, tanks, furnace, bioreactor)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", type=Path)
    parser.add_argument("case", choices=runs)
    parser.add_argument("--steps", type=int, default=8)
    parser.add_argument("--out", help="a journal, from which a later run resumes")
    args = parser.parse_args()
    runs[args.case](args.cases, steps=args.steps, out=args.out)
    print(f"{sum(os.times()[:4]):.0f} s of CPU time")
