"""casgrey's time beside a peer's, on the three problems of ../shared/cases/peers. Needs the bench extra.

Cold is a new model, a new process and an empty cache: building, the check of the grid and the standard errors are
included, and imports are not. Warm is one bootstrap replicate, from the optimum. casgrey's includes its simulation, and
the peer is handed its readings. All runs on one core.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

from casgrey.estimation.record import record_of

sys.path.insert(0, str(Path(__file__).parents[1]))
PROBLEMS = {"wall": "statsmodels", "drum": "SciPy", "fed_batch": "cd-dynamax"}


def timed(work):
    began = time.perf_counter()
    result = work()
    return time.perf_counter() - began, result


def ours(name):
    import peers
    import published

    import casgrey as cg

    fit, bootstrap, *_ = cg.fit, cg.bootstrap, cg.Model, cg.Data, cg.EKF, cg.ML
    cold, result = timed(lambda: fit(*getattr(published, f"peer_{name}")(peers.CASES)))
    bootstrap(result, 300, seed=0)
    return cold, timed(lambda: bootstrap(result, 200, seed=1))[0] / 200, result.loglik


def theirs(name):
    import peers

    if name == "fed_batch":
        import cd_dynamax  # noqa: F401
    elif name == "wall":
        import statsmodels.tsa.statespace.mlemodel  # noqa: F401
    building, fit = timed(peers.compile_fed_batch) if name == "fed_batch" else (0, getattr(peers, name))
    cold, found = timed(fit)
    warm = [timed(lambda y=y: fit(warm=peers.Warm(found.estimates, y)))[0] for y in replicates(name, 9)]
    return building + cold, statistics.median(warm), float(found.loglik)


def replicates(name, count):
    import peers
    import published

    import casgrey as cg

    record, rng = record_of(cg.fit(*getattr(published, f"peer_{name}")(peers.CASES))), np.random.default_rng(0)
    return [record.problem.sample(record.solution.values, rng)[0] for _ in range(count)]


def gradient(_):
    import peers
    import published

    import casgrey as cg

    fit = cg.fit(*published.peer_fed_batch(peers.CASES))
    problem, values, free = record_of(fit).problem, record_of(fit).solution.values, record_of(fit).solution.free
    times = [timed(lambda k=k: problem.gradient(values * (1 + 1e-9 * k), free))[0] for k in range(300)]
    return (statistics.median(times),)


def medians(runs, side, name, **environment):
    results = []
    for _ in range(runs):
        with tempfile.TemporaryDirectory() as cache:
            variables = {**os.environ, "CASGREY_CACHE": cache, "OMP_NUM_THREADS": "1", **environment}
            results.append(json.loads(subprocess.check_output([sys.executable, __file__, side, name], env=variables)))
    return [statistics.median(column) for column in zip(*results, strict=True)]


def main(runs=3):
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    for name, peer in PROBLEMS.items():
        (cold, warm, loglik), (their_cold, their_warm, their_loglik) = (
            medians(runs, s, name) for s in ("ours", "theirs")
        )
        print(f"{name}: log L {loglik:.4f}; {peer} {their_loglik:.4f}")
        print(f"  cold {cold:7.3f} s against {their_cold:7.3f} s: {their_cold / cold:.1f} times as fast")
        print(f"  warm {warm:7.4f} s against {their_warm:7.3f} s: {their_warm / warm:.1f} times as fast", flush=True)
    (slow,), (fast,) = (medians(runs, "gradient", "", CASGREY_COMPILE=policy) for policy in ("never", "always"))
    print(
        f"fed-batch log L and gradient: {1e3 * slow:.2f} ms interpreted, {1e3 * fast:.2f} compiled: {slow / fast:.1f}"
    )


if __name__ == "__main__":
    if len(sys.argv) == 3:
        warnings.simplefilter("ignore")
        print(json.dumps(globals()[sys.argv[1]](sys.argv[2])))
    else:
        main(*map(int, sys.argv[1:]))
