"""The linear grey-box paper: its Table 1 of times, and its boiler from random starts inside its Table 2.

    OMP_NUM_THREADS=1 python examples/papers/linear.py [--quick] [--seed N]

The paper gives neither the boiler's true values nor its data, so both are ours, and the data are simulated. As in the
paper, the plant differs from the model: its valve is nonlinear, and its fuel passes through one more lag.
"""

import argparse
import time

import casadi as ca
import numpy as np
import pandas as pd
from scipy.linalg import expm

import casgrey as cg
from casgrey.numerics.pade import exponential_with_derivatives

# (states, inputs, parameters): the share of the median time that the paper saves, in %
TABLE_1 = {(5, 1, 5): 26.85, (25, 5, 5): 44.59, (65, 13, 5): 61.89}
TABLE_1 |= {(5, 1, 30): 24.5, (25, 5, 30): 43.08, (65, 13, 30): 63.86}
TABLE_2 = {"KF": (0, 1), "TF": (10, 500), "VD": (1e2, 5e5), "VH": (10, 1e5), "KV": (20, 100), "F0": (55, 65)}
TABLE_2 |= {"xD0": (9, 13), "xH0": (9, 13), "xB0": (55, 65)}
TRUTH = {"KF": 0.8, "TF": 100, "VD": 5000, "VH": 1000, "KV": 60, "F0": 60, "xD0": 11.5, "xH0": 10.5, "xB0": 60}


def one_by_one(stack):
    """What `exponential_with_derivatives` returns, by the paper's equation 19: one exponential for each parameter."""
    nx, width = stack.shape[1:]
    augmented, result = np.zeros((nx + width, nx + width)), np.empty_like(stack)
    augmented[:nx, :nx] = augmented[nx : 2 * nx, nx : 2 * nx] = stack[0, :, :nx]
    augmented[:nx, 2 * nx :] = stack[0, :, nx:]
    for i in range(1, len(stack)):
        augmented[nx : 2 * nx, :nx], augmented[nx : 2 * nx, 2 * nx :] = stack[i, :, :nx], stack[i, :, nx:]
        E = expm(augmented)
        result[i, :, :nx], result[i, :, nx:] = E[nx : 2 * nx, :nx], E[nx : 2 * nx, 2 * nx :]
    result[0, :, :nx], result[0, :, nx:] = E[:nx, :nx], E[:nx, 2 * nx :]
    return result


def table_1(repeats, seed=0):
    """Median CPU times over `repeats` sets of standard normal matrices, with a step of 1."""
    rng, rows = np.random.default_rng(seed), {}
    for (nx, nu, count), published in TABLE_1.items():
        seconds, differences = np.empty((repeats, 2)), []
        for repeat in range(repeats):
            stack, results = rng.standard_normal((1 + count, nx, nx + nu)), []
            for k, method in enumerate((one_by_one, exponential_with_derivatives)):
                began = time.process_time()
                for _ in range(calls := max(100 // nx**2, 1)):
                    result = method(stack)
                seconds[repeat, k] = (time.process_time() - began) / calls
                results.append(result)
            differences.append(np.abs(results[0] - results[1]).max() / np.abs(results[0]).max())
        standard, structured = 1e3 * np.median(seconds, axis=0)
        rows[nx, nu, count] = standard, structured, 100 * (1 - structured / standard), published, max(differences)
    columns = ["expm, ms", "structured, ms", "saved, %", "published, %", "difference"]
    index = pd.MultiIndex.from_tuples(rows, names=["states", "inputs", "parameters"])
    return pd.DataFrame(list(rows.values()), index, columns)


def boiler_data(seed):
    """An hour of the plant every 5 s, with a few steps in fuel and demand."""
    plant, p = cg.Model("plant"), TRUTH
    ff, fD = plant.input("ff"), plant.input("fD")
    xD, xH, xB = (plant.state(name, p[f"{name}0"]) for name in ("xD", "xH", "xB"))
    fuel = plant.state("fuel", 75)
    fs = p["KV"] * ca.sqrt(xD - xH)
    plant.der(fuel, (ff - fuel) / 10)
    plant.der(xB, (p["KF"] * fuel - xB) / p["TF"], diffusion=0.03)
    plant.der(xD, (xB - fs) / p["VD"], diffusion=1e-3)
    plant.der(xH, (fs - fD) / p["VH"], diffusion=1e-3)
    plant.output("pH", xH, variance=0.01**2)
    plant.output("fs", fs, variance=0.3**2)
    steps = {"ff": [75, 81, 81, 75, 69, 69, 75, 78, 75], "fD": [60, 60, 65, 65, 60, 55, 55, 60, 60]}
    inputs = pd.DataFrame({name: np.repeat(levels, 80) for name, levels in steps.items()}).assign(
        time=5.0 * np.arange(720)
    )
    return cg.simulate(plant, inputs, noise=True, seed=seed)[["ff", "fD", "pH", "fs"]]


def boiler(realisations, starts, seed=0):
    """A row for each fit from a random start, and the best fit to the first realisation of the noise."""
    model, rng, rows, fits = cg.load_model("casgrey:BoilerHeader.mo"), np.random.default_rng(seed), [], []
    for realisation in range(realisations):
        data = boiler_data([seed, realisation])
        for _ in range(starts):
            start, began = {name: rng.uniform(*limits) for name, limits in TABLE_2.items()}, time.process_time()
            fits.append(fit := cg.fit(model, data, cg.PEM(), start=start))
            rows.append((realisation, fit.converged, fit.loglik, fit.iterations, time.process_time() - began))
    runs = pd.DataFrame(rows, columns=["realisation", "converged", "loglik", "iterations", "seconds"])
    runs["best"] = runs.converged & (runs.loglik > runs.groupby("realisation").loglik.transform("max") - 0.01)
    return runs, max(fits[:starts], key=lambda fit: fit.loglik)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="a few repeats and starts only")
    parser.add_argument("--seed", type=int, default=0, help="of the matrices, the noise and the starts")
    args = parser.parse_args(argv)

    print("Table 1: the sampled model and its derivatives in each parameter\n")
    print(table_1(2 if args.quick else 40, args.seed).to_string(float_format="{:.3g}".format))

    runs, fit = boiler(*((1, 2) if args.quick else (5, 10)), args.seed)
    print(f"\nThe boiler, on simulated data, from {len(runs)} random starts inside Table 2\n")
    ours = {
        "converged": f"{runs.converged.sum()} of {len(runs)}",
        "within 0.01 of the best log L": f"{runs.best.sum()} of {len(runs)}",
        "iterations": f"{runs.iterations.min()} to {runs.iterations.max()}, median {runs.iterations.median():.0f}",
        "CPU seconds": f"median {runs.seconds.median():.2f}, at most {runs.seconds.max():.2f}",
    }
    published = {"iterations": "10 to about 200", "CPU seconds": "under about 2"}
    print(pd.DataFrame({"casgrey": ours, "published": published}).fillna("not given").to_string())
    print(f"\n{fit}\n\nThe plant has {', '.join(f'{name} = {value:g}' for name, value in TRUTH.items())}.")
    return int(not runs.converged.all())


if __name__ == "__main__":
    raise SystemExit(main())
