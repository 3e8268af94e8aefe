"""Box and Jenkins' gas furnace (Time Series Analysis, series J): a lag with a dead time, and a coloured disturbance.

    python examples/gas_furnace.py gas-furnace.csv

The file has the columns InputGasRate and CO2, and rows 9 s apart. docs/architecture.md says where to get it.
"""

import argparse

import pandas as pd

import casgrey as cg

STEP = 9.0  # seconds


def furnace():
    m = cg.Model("GasFurnace")
    K, y0 = m.parameter("K", -1, unit="%"), m.parameter("y0", 53, unit="%")
    tau, L = m.parameter("tau", 20, min=0, unit="s"), m.parameter("L", 20, min=0, unit="s")
    w, zeta = m.parameter("w", 0.03, min=0, unit="1/s"), m.parameter("zeta", 1, min=0)
    feed = m.delay(m.input("InputGasRate"), L)
    x, d, rate = m.state("x", K * feed), m.state("d", 0), m.state("rate", 0)
    m.der(x, (K * feed - x) / tau)
    m.der(d, rate)
    m.der(rate, -2 * zeta * w * rate - w**2 * d, diffusion=m.parameter("sigma", 0.01, min=0))
    m.output("CO2", y0 + x + d, unit="%")
    return m


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("file")
    table = pd.read_csv(parser.parse_args(argv).file)
    fit = cg.fit(furnace(), cg.Data(table.assign(time=STEP * table.index), hold="linear"))
    interval = cg.profile(fit, "L").interval()
    errors = table.CO2.to_numpy() - fit.predict().CO2
    print(fit)
    print(f"\nThe dead time lies between {interval.lower:.1f} and {interval.upper:.1f} s, by its profile at 95 %.")
    print(f"The one-step errors have a variance of {(errors**2).mean():.4f}.")
    return fit, interval


if __name__ == "__main__":
    main()
