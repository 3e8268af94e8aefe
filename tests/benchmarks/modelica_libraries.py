"""Hold the Modelica reader to outside references, which you download yourself.

    python tests/benchmarks/modelica_libraries.py ibpsa IBPSA_FOLDER --library MSL_FOLDER [--seed 1] [--count 150]
    python tests/benchmarks/modelica_libraries.py compliance COMPLIANCE_FOLDER --library MSL_FOLDER

`ibpsa` simulates a random sample of the examples outside Electrical for which the library keeps Dymola's results.
`compliance` runs every valid case of the Modelica Association's suite. Each asserts its own right values.
Each model runs in a process of its own, under limits of CPU time and memory.
"""

import argparse
import multiprocessing
import random
import re
import resource
import time
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

import casgrey as cg

# Dymola ran at a tolerance of 1e-6, and the library keeps 101 points of each result. At an event, either side is right.
OF_RANGE, OF_SIZE, OF_DURATION = 5e-3, 2e-5, 1e-3
NEGLIGIBLE = 1e-6
MEMORY = 6 << 30


def ibpsa_cases(folder):
    found = {}
    for script in sorted(Path(folder, "Resources/Scripts/Dymola").rglob("*.mos")):
        for name in re.findall(r'simulateModel\(\s*"([\w.]+)"', script.read_text(errors="replace")):
            reference = Path(folder, "Resources/ReferenceResults/Dymola", name.replace(".", "_") + ".txt")
            if reference.exists() and ".Electrical." not in name:
                found[name] = reference
    return found


def compliance_cases(folder):
    found = {}
    for file in sorted(Path(folder).rglob("*.mo")):
        if re.search(r"shouldPass\s*=\s*true", file.read_text(errors="replace")) and file.stem != "Template":
            found[".".join(["ModelicaCompliance", *file.relative_to(folder).with_suffix("").parts])] = file
    return found


def against_dymola(model, file):
    lines = re.findall(r"^([^\s=\"][^=\n]*)=\[(.*)\]$", file.read_text(), re.MULTILINE)
    reference = {name.replace(" ", ""): np.array(numbers.split(","), float) for name, numbers in lines}
    start, stop = reference.pop("time")[[0, -1]]
    times = np.linspace(start, stop, 101)[:, None] + OF_DURATION * (stop - start) * np.array([-1, 0, 1])
    distinct, places = np.unique(times.clip(start, stop), return_inverse=True)
    run = cg.simulate(model, pd.DataFrame({"time": distinct, "unused": 0.0}))
    errors = {}
    for name, right in reference.items():
        if name not in run and name not in model._parameters:
            continue  # a derivative, or a constant
        ours = run[name].to_numpy() if name in run else np.full(len(run), model._parameters[name].value)
        around = ours[places.reshape(times.shape)]
        right = np.interp(np.linspace(0, 1, 101), np.linspace(0, 1, len(right)), right)
        outside = np.maximum(around.min(axis=1) - right, right - around.max(axis=1))
        allowed = OF_RANGE * np.ptp(right) + OF_SIZE * np.abs(right).max() + NEGLIGIBLE
        errors[name] = np.nan_to_num(outside / allowed, nan=np.inf)
    if not errors:
        return "unchecked", "Dymola's results hold none of its variables"
    worst = max(errors, key=lambda name: errors[name].max())
    if errors[worst].max() <= 1:
        return "match", f"{len(errors)} of {len(reference)} variables"
    points = np.flatnonzero(errors[worst] > 1)
    return (
        "differs",
        f"{worst}: {errors[worst].max():.3g} times the tolerance, at {len(points)} points from {points[0]}",
    )


def by_its_assertions(model, file):
    stop = re.search(r"StopTime\s*=\s*([\d.eE+-]+)", file.read_text(errors="replace"))
    cg.simulate(model, pd.DataFrame({"time": np.linspace(0, float(stop[1]) if stop else 1, 21), "unused": 0.0}))
    return "match", ""


SUITES = {"ibpsa": (ibpsa_cases, against_dymola), "compliance": (compliance_cases, by_its_assertions)}


def attempt(args, name, file, pipe):
    resource.setrlimit(resource.RLIMIT_CPU, (args.seconds, args.seconds))
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY, MEMORY))
    stage, loading = "refused", 0.0
    with warnings.catch_warnings(record=True) as caught:
        try:
            model = cg.load_model(args.folder, name, args.library)
            stage, loading = "stopped", time.process_time()
            pipe.send(("too slow", "in the simulation", loading, args.seconds))
            outcome, detail = SUITES[args.suite][1](model, file)
        except cg.CasgreyError as error:
            outcome, detail = stage, str(error).splitlines()[0]
        except Exception as error:
            outcome, detail = "crashed", repr(error)
    outcome = "differs, warned" if outcome == "differs" and caught else outcome
    pipe.send((outcome, detail, loading, time.process_time()))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", choices=SUITES)
    parser.add_argument("folder")
    parser.add_argument("--library", action="append", default=[])
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--count", type=int, help="the size of the sample (all unless given)")
    parser.add_argument("--only", help="a regular expression that picks from the sample")
    parser.add_argument("--seconds", type=int, default=120)
    args = parser.parse_args()
    cases = SUITES[args.suite][0](args.folder)
    names = sorted(random.Random(args.seed).sample(sorted(cases), args.count or len(cases)))
    cg.load_model("casgrey:FedBatch.mo"), cg.simulate
    tally, context = Counter(), multiprocessing.get_context("fork")
    for name in (name for name in names if re.search(args.only or "", name)):
        ours, theirs = context.Pipe()
        process = context.Process(target=attempt, args=(args, name, cases[name], theirs))
        process.start()
        process.join()
        result = "too slow", "in loading", args.seconds, args.seconds
        while ours.poll():
            result = ours.recv()
        outcome, detail, loading, total = result
        tally[outcome] += 1
        print(f"{outcome:9} {name} [{loading:.1f} s to load, {total:.1f} in all] {detail[:400]}", flush=True)
    print(dict(tally), "of", tally.total())


if __name__ == "__main__":
    main()
