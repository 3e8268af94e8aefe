"""Hold casgrey to PEtab's test suite and benchmark collection, which you download yourself.

    python tests/benchmarks/petab_problems.py [--fit] [--seconds 120] PROBLEM.yaml ...

The reference -log L at the nominal values is a test case's own, or is what the petab library works out from the
problem's simulatedData. With --fit, each problem is also fitted from there. Each runs in a process of its own.
"""

import argparse
import re
import subprocess
import sys
import time
import warnings
from pathlib import Path

import pandas as pd
import petab.v1 as petab
import yaml

import casgrey as cg


def reference(path):
    solution = path.with_name(f"{path.stem}_solution.yaml")
    if solution.exists():
        return -yaml.safe_load(solution.read_text())["llh"]
    problem = petab.Problem.from_yaml(str(path))
    observables = problem.observable_df.astype({"noiseFormula": str})
    for name, row in observables.iterrows():  # the library knows an observable's value, but not the states in it
        spelled_out = rf"(?<!\w){re.escape(str(row['observableFormula']))}(?!\w)"
        observables.loc[name, "noiseFormula"] = re.sub(spelled_out, name, row["noiseFormula"])
    formulas = petab.get_symbolic_noise_formulas(observables)
    keys = ["observableId", "simulationConditionId", "time"]
    for file in path.parent.glob("simulat*.tsv"):
        simulated = pd.read_csv(file, sep="\t").rename(columns={"measurement": "simulation"})
        simulated = simulated.rename(columns={"simulationCondition": "simulationConditionId"})
        if len(simulated) == len(problem.measurement_df):
            # Row by row, as the library would pair a replicate with the first simulation of its kind.
            measured, simulated = (
                table.sort_values(keys, kind="stable") for table in (problem.measurement_df, simulated)
            )
            total, sigmas = 0.0, {}
            for (_, row), value in zip(measured.iterrows(), simulated["simulation"], strict=True):
                own = observables.loc[row["observableId"]].dropna()
                relative = row["observableId"] in map(str, formulas[row["observableId"]].free_symbols)
                key = row["observableId"], str(row.get("noiseParameters")), relative and value
                if key not in sigmas:
                    sigmas[key] = petab.evaluate_noise_formula(row, formulas, problem.parameter_df, value)
                noise = own.get("observableTransformation", "lin"), own.get("noiseDistribution", "normal")
                total -= petab.calculate_single_llh(row["measurement"], value, *noise, sigmas[key])
            return total
    return float("nan")


def one(path, fit):
    warnings.simplefilter("ignore")
    start = time.perf_counter()
    problem = cg.load_petab(path)
    ours = -cg.loglik(problem.model, problem.data)
    print(f"{ours:.4f} in {time.perf_counter() - start:.1f} s", end="", flush=True)
    if fit:
        start = time.perf_counter()
        result = cg.fit(problem.model, problem.data)
        verdict = "converged" if result.converged else "NOT CONVERGED"
        print(f"; fit {-result.loglik:.3f} in {time.perf_counter() - start:.1f} s, {verdict}", end="")
    else:
        expected = reference(path)
        print(f"; reference {expected:.4f}, {'agrees' if abs(ours - expected) < 0.01 else 'DIFFERS'}", end="")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="+", type=Path)
    parser.add_argument("--fit", action="store_true")
    parser.add_argument("--seconds", type=float, default=120, help="the limit for each problem; 0 for none")
    args = parser.parse_args()
    for path in args.paths:
        if not args.seconds:
            one(path, args.fit)
            continue
        command = [sys.executable, __file__, str(path), "--seconds", "0", *["--fit"] * args.fit]
        try:
            done = subprocess.run(command, capture_output=True, text=True, timeout=args.seconds, check=False)
            result = done.stdout + (f" FAILED: {done.stderr.strip().splitlines()[-1:]}" if done.returncode else "")
        except subprocess.TimeoutExpired as stopped:
            result = f"{(stopped.stdout or b'').decode()} STOPPED"
        print(f"{path.parent.name}: {result}", flush=True)
