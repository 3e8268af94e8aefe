"""The simulation studies of Kristensen, Madsen and Jorgensen, beside their published figures.

2004, "Parameter estimation in stochastic grey-box models": Tables 1 to 5 each give CTSM's estimates from one data set.
Here each is a Monte Carlo study. Tables 6 and 8 start the diffusions at 1, 0.1, 0.01 and 0.001.
The UKF is put beside the EKF on Table 3, and on a double well, where the state's distribution is far from normal.
2001, "Computer aided continuous time stochastic process modelling": Table 1 fits ten batches with the right kinetics
and with Monod's, whose diffusions point at the wrong equations.

All data is simulated here. The papers only plot their inputs, so ours are alike in kind but not the same, and the
published estimates should be read as one more draw. Time is in hours.
"""

import argparse
from contextlib import suppress
from functools import cache
from itertools import islice

import numpy as np
import pandas as pd

import casgrey as cg

TIME_LIMIT = 20  # seconds for a fit, after which it counts as not converged
REACTOR = {"X.start": 1, "S.start": 0.24495, "V.start": 1, "mumax": 1, "K1": 0.03, "sX": 0, "sS": 0, "sV": 0}
REACTOR |= {"rX": 0.01, "rS": 0.001, "rV": 0.01}
WALL = {"T1.start": 13.2, "T2.start": 25.3, "G1": 100, "G2": 50, "H1": 1, "H2": 2, "H3": 0.5, "s1": 0, "s2": 0}
WALL |= {"S": 0.01}

# The true diffusion and CTSM's estimates, in the order above.
TABLES = {
    1: (0, [1.0081, 0.2516, 1.0007, 1.0104, 0.034177, 6.8942e-6, 4.2411e-7, 5.1325e-7, 9.0855e-3, 9.737e-4, 9.4517e-3]),
    2: (0.1, [0.98615, 0.238, 0.97733, 0.99694, 0.031506, 0.11782, 0.078251, 0.062429, 8.0729e-3, 9.2753e-4, 9.357e-3]),
    3: (
        0.31623,
        [0.96106, 0.23457, 0.99349, 0.97142, 0.0326, 0.325, 0.28063, 0.26078, 7.7174e-3, 1.1618e-3, 8.3037e-3],
    ),
    4: (0, [13.134, 25.33, 103.94, 49.32, 0.96509, 2.0215, 0.50929, 4.2597e-8, 1.4278e-9, 0.01033]),
    5: (0.1, [19.541, 25.36, 107.18, 53.125, 1.9902, 0.90621, 0.50844, 0.17791, 0.14951, 9.4965e-3]),
}
# The largest relative difference between CTSM's four results, diffusions apart: K1 in Table 6, and G1 in Table 8.
CTSM_SPREADS = {6: 3.4289 / 3.4177 - 1, 8: 1.0395 / 1.0394 - 1}
# Estimates and standard deviations of mumax, K1, sX, sS and sV. The paper writes each diffusion as a square.
TABLE_2001 = {
    "FedBatch": [(1.021, 0.0044), (0.03005, 0.00139), (4.026e-4, 1.27e-4), (1.365e-5, 1.391e-5), (3.1e-4, 1.298e-4)],
    "FedBatchMonod": [(0.7661, 0.0066), (0.01066, 7e-5), (0.05687, 0.00369), (0.08714, 0.00935), (0.002089, 1.67e-4)],
}


@cache
def model(name):
    return cg.load_model(f"casgrey:{name}.mo")


def feed(rng, samples=101, spread=0.3):
    """The feed that holds S where growth is fastest, perturbed by the share `spread` at each sample."""
    t, S = 0.038 * np.arange(samples), REACTOR["S.start"]
    mu = S / (0.5 * S**2 + S + 0.03)
    optimal = mu * np.exp(mu * t) / (0.5 * (10 - S))
    return pd.DataFrame({"time": t, "F": optimal * np.maximum(1 + spread * rng.standard_normal(samples), 0)})


def weather(rng):
    """A daily cycle with slow changes outdoors, and a heater that switches at random indoors."""
    t = np.arange(719.0)
    slow = np.interp(t, np.arange(0, 769, 48), rng.normal(0, 3, 17))
    heating = rng.choice([22.0, 34.0], 60).repeat(12)[:719]
    indoors = pd.Series(heating).ewm(alpha=0.3, adjust=False).mean()
    return pd.DataFrame({"time": t, "Te": 8 + slow + 4 * np.sin(2 * np.pi * t / 24), "Ti": indoors})


class Study:
    """One of the 2004 paper's five settings."""

    def __init__(self, table, rng):
        self.model = model("FedBatch" if table <= 3 else "Wall")
        self.inputs, truth = (feed(rng), REACTOR) if table <= 3 else (weather(rng), WALL)
        self.outputs = ["yX", "yS", "yV"] if table <= 3 else ["y"]
        self.diffusions = [name for name, value in truth.items() if value == 0]
        self.truth = truth | dict.fromkeys(self.diffusions, TABLES[table][0])

    def draw(self, rng):
        """None if the noise drives S through the pole of mu(S) at -0.03, beyond which the model means nothing."""
        with suppress(cg.ModelError):
            frame = cg.simulate(self.model, self.inputs, self.truth, noise=True, seed=rng)
            if "S" not in frame or frame["S"].min() > -0.03:
                return frame[[*self.inputs.columns[1:], *self.outputs]].reset_index()
        return None

    def fit(self, data, diffusion=0.1, method="ekf"):
        start = self.truth | dict.fromkeys(self.diffusions, diffusion)
        return cg.fit(self.model, data, method, start=start, max_iterations=100, time_limit=TIME_LIMIT)


class DoubleWell:
    """dx = (a x - b x^3) dt + s dw, whose state hops between two wells. It is not from the papers."""

    def __init__(self):
        self.truth, self.model = {"a": 1, "b": 1, "s": 0.8}, cg.Model("DoubleWell")
        a, b, s = (self.model.parameter(name, value, min=0) for name, value in self.truth.items())
        x = self.model.state("x", 1)
        self.model.der(x, a * x - b * x**3, diffusion=s)
        self.model.output("y", x, variance=0.04)

    def draw(self, rng):
        return cg.simulate(self.model, pd.DataFrame({"time": np.arange(1000) / 2}), noise=True, seed=rng)[["y"]]

    def fit(self, data, method):
        return cg.fit(self.model, data, method, time_limit=TIME_LIMIT)


def filters(title, study, names, runs, rng):
    """The EKF and the UKF on the same data sets."""
    draws = (study.draw(rng) for _ in range(100 * runs))
    sets, rows = list(islice((data for data in draws if data is not None), runs)), {}
    for method in ("ekf", "ukf"):
        fits = []
        for data in sets:
            with suppress(cg.ModelError):  # counted among those that did not converge
                fits.append(study.fit(data, method=method))
        good = [fit for fit in fits if fit.converged]
        row = {"converged": len(good), "median seconds": np.median([fit.seconds for fit in fits])}
        row["warned of linearisation"] = sum(any(w.kind == "linearisation" for w in fit.warnings) for fit in good)
        for name in names:
            row[f"median {name}"] = np.median([fit.params[name] for fit in good])
            row[f"{name} covered"] = sum(abs(f.params[name] - study.truth[name]) <= 1.96 * f.stderr[name] for f in good)
        rows[method.upper()] = row
    show(f"{title}: {runs} data sets", pd.DataFrame(rows))


def monte_carlo(table, runs, rng):
    study, good, tried, lost = Study(table, rng), [], 0, 0
    while tried < runs:
        if (data := study.draw(rng)) is None:
            lost += 1
            continue
        tried += 1
        with suppress(cg.ModelError):  # counted below, among those that did not converge
            if (fit := study.fit(data)).converged:
                good.append(fit)
    estimates, errors = (pd.DataFrame([dict(getattr(fit, key)) for fit in good]) for key in ("params", "stderr"))
    truth = pd.Series(study.truth)
    result = pd.DataFrame({"true": truth, "CTSM": TABLES[table][1]})
    result["median"], result["mean"], result["std"] = estimates.median(), estimates.mean(), estimates.std()
    result["stderr"] = errors.median()
    result["covered %"] = 100 * ((estimates - truth).abs() / errors <= 1.96).mean()[truth[truth > 0].index]
    unsolvable = f", and {lost} more paths crossed the pole of mu(S)" if lost else ""
    show(f"2004, Table {table}: {len(good)} of {runs} fits converged{unsolvable}", result)
    return result


def diffusion_starts(table, rng):
    study = Study({6: 1, 8: 4}[table], rng)
    data = study.draw(rng)
    result = pd.DataFrame({f"from {start:g}": study.fit(data, start).params for start in (1, 0.1, 0.01, 0.001)})
    others = result.drop(study.diffusions)
    spread = ((others.max(axis=1) - others.min(axis=1)) / others.abs().min(axis=1)).max()
    show(f"2004, Table {table}: the estimates from four starts of the diffusions", result.loc[list(study.truth)])
    print(f"Largest relative difference, diffusions apart: {spread:.1e} (CTSM: {CTSM_SPREADS[table]:.1e})")
    return spread


def kinetics(rng, count=10):
    """The diffusion tests for the right and the wrong kinetics, on `count` batches without process noise."""
    # A wilder feed starves some batches, and the filter's S then meets the pole of the fitted Monod law, near -0.01.
    feeds = [feed(rng, 100, 0.15) for _ in range(count)]
    paths = [cg.simulate(model("FedBatch"), one, REACTOR, noise=True, seed=rng) for one in feeds]
    batches = [path[["F", "yX", "yS", "yV"]].reset_index() for path in paths]
    results = {}
    for name, figures in TABLE_2001.items():
        fit = cg.fit(model(name), batches)
        results[name] = validation = fit.validate()
        table = pd.DataFrame(figures, ["mumax", "K1", "sX", "sS", "sV"], ["published", "its std"])
        table["estimate"], table["stderr"] = fit.params, fit.stderr
        tests = validation.diffusion.set_index("parameter")
        table["2 log LR"], table["significant"] = tests["ratio"], tests["significant"].map({True: "yes", False: "no"})
        show(f"2001, Table 1: {name} on {count} batches", table)
        print("\n".join([validation.verdict, *validation.findings[:1]]))
    return results


def show(title, table):
    print(f"\n{title}\n{table.to_string(float_format='{:.5g}'.format, na_rep='-')}", flush=True)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="of Tables 1 to 5, only two data sets for 2 and 5")
    parser.add_argument("--runs", type=int, default=100, help="data sets for each of Tables 1 to 5")
    parser.add_argument("--filters", action="store_true", help="instead, put the UKF beside the EKF")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)

    def rng(table):
        return np.random.default_rng([args.seed, table])

    if args.filters:
        filters("2004, Table 3", Study(3, rng(3)), ["mumax", "K1"], args.runs, rng(3))
        return filters("A double well", DoubleWell(), ["a", "b"], args.runs, rng(0))
    tables, runs = ((2, 5), 2) if args.quick else (TABLES, args.runs)
    results = {table: monte_carlo(table, runs, rng(table)) for table in tables}
    results |= {table: diffusion_starts(table, rng(table)) for table in CTSM_SPREADS}
    return results | {2001: kinetics(rng(2001))}


if __name__ == "__main__":
    main()
