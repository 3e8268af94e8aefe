"""How often one call finds the best known optimum, to 0.01 in log L, from a poor start.

Each physical parameter starts at its best value times a factor drawn log-uniformly from 0.1 to 10, within its bounds.
The noise parameters and initial states start as in tests/published.py. The peers get the same starts, but know
neither bounds nor Huber's cut-off, so they are held to the optimum of their own criterion.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

import peers
import published
import simulated

import casgrey as cg


def oscillator(_):
    m = cg.Model("oscillator")
    k, c, b = (m.parameter(name, value, min=0) for name, value in {"k": 9, "c": 0.1, "b": 2}.items())
    x, v = m.state("x", 1), m.state("v", 0)
    m.der(x, v)
    m.der(v, b * m.input("u") - k * x - c * v)
    m.output("y", x)
    return m, simulated.measured(m, simulated.steps(400, 0.1, every=50), {"y.variance": 0.0025}), cg.ML()


def problems():
    """For each: the set-up, the physical parameters, the peer as a function of their starts, and its optimum."""
    fed_batch, frame = [], oscillator(None)[1]

    def filtered(start):
        fed_batch.extend([] if fed_batch else [peers.compile_fed_batch()])
        return fed_batch[0](start / [1.3, 0.05])

    return {
        "armadillo": (published.armadillo, "Ro Ri Cw Ci", peers.armadillo, None),
        "ctsm_wall": (published.ctsm_wall, "G1 G2 H1 H2 H3", peers.ctsm_wall, 623.3576),
        "fed_batch": (published.peer_fed_batch, "mumax K1", filtered, None),
        "drum": (published.peer_drum, "TD TR A4", lambda start: peers.drum(start / [250, 30, 0.5]), None),
        "pinene": (published.pinene, "p1 p2 p3 p4 p5", peers.pinene, None),
        "flexhouse": (published.flexhouse, "Ci Ria Aw Ch Rih", peers.flexhouse, 3904.74),
        "oscillator": (oscillator, "k c b", lambda start: peers.oscillator(start, frame), None),
    }


def reached(work, *arguments, **options):
    try:
        result = work(*arguments, **options)
    except (cg.CasgreyError, ValueError, np.linalg.LinAlgError):
        return -np.inf
    return result.loglik


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--peer-runs", type=int, default=20, help="needs the bench extra, unless 0")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for name, (build, names, peer, optimum) in problems().items():
        if args.names and name not in args.names:
            continue
        model, data, method = build(peers.CASES)
        best, names = cg.fit(model, data, method), names.split()
        lower, upper = ([getattr(model._parameters[n], side) for n in names] for side in ("min", "max"))
        factors = 10 ** np.random.default_rng(args.seed).uniform(-1, 1, (args.runs, len(names)))
        starts, began = np.clip(best.params[names].to_numpy() * factors, lower, upper), time.process_time()
        ours = np.array([reached(cg.fit, model, data, method, start=dict(zip(names, s, strict=True))) for s in starts])
        seconds = (time.process_time() - began) / args.runs
        theirs = np.array([reached(peer, start) for start in starts[: args.peer_runs]])
        print(
            f"{name:11} casgrey {np.sum(ours > best.loglik - 0.01):3} of {len(ours)} ({seconds:.2f} s each)   "
            f"peer {np.sum(theirs > (optimum or best.loglik) - 0.01):3} of {len(theirs)}   "
            f"short by {np.round(best.loglik - ours[~(np.abs(ours - best.loglik) < 0.01)], 2)}",
            flush=True,
        )


if __name__ == "__main__":
    main()
