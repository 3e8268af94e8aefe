"""How often `suggest` finds a term that was removed from a system of ODEBench, with PySINDy beside it.

    python tests/benchmarks/missing_terms.py odeformer/odebench/strogatz_extended.json results.jsonl

The cases are "all" (every state is measured), "hidden" (the last is not), "first" (the first is not, in the systems of
four states) and "right" (no term is removed). Each result is added to the second file as it finishes, and running again
resumes. The peer needs: pip install pysindy sympy
"""

import argparse
import itertools
import json
import os
import warnings
from pathlib import Path

import numpy as np
import odebench
import pandas as pd
import sympy as sp

import casgrey as cg

# A suggestion is the term's equal if its model comes this near to the noise-free readings, as a chi-square over all of
# them. The best test between the two would then be right in under 70 % of experiments.
EQUAL = 1.0
# A miss is a tie if the true model does not fit the noisy readings better than what was suggested, or than no change at
# all where nothing was, by so much in -2 log L. That is the 5 % point of one test, with no allowance for a search.
TIE = 3.84


def cpu():
    """With that of the C compiler."""
    return sum(os.times()[:4])


def shortfall(system, measured, fit):
    """How far the model of `fit` stays from the noise-free readings at best, as their chi-square."""
    clean, std = system.data(0, measured, noise=0), system.std()
    physical = [
        name for name in fit.params.index if not any(word in name for word in ("variance", "diffusion", "sigma"))
    ]
    values = fit.values[[name for name in fit.values.index if "diffusion" not in name]]
    fixed = values.drop(physical).to_dict() | {f"y{i}.variance": std[i] ** 2 for i in measured}
    best = cg.fit(
        fit.model, clean, "ml", free=physical, start=values[physical], fixed=fixed, restarts=False, time_limit=60
    )
    return best.cost - sum(2 * len(odebench.TIMES) * np.log(std[i] ** 2) for i in measured)


def is_same(system, removed, row):
    if row.kind != "term" or row.equation != f"x{removed[0]}":
        return False
    term = sp.sympify(row.term, {f"x{i}": x for i, x in enumerate(system.states)} | {"abs": sp.Abs})
    return term == system.equations[removed[0]][removed[1]][1]


def is_possible(system, case, seed):
    if case != "right" and system.removable(seed) is None:
        return False
    if case == "first":
        return len(system.states) == 4
    return case != "hidden" or len(system.states) > 1


def by_casgrey(system, case, seed, method):
    measured = range(case == "first", len(system.states) - (case == "hidden"))
    removed = None if case == "right" else system.removable(seed)
    fit, began = system.fit(seed, measured, removed, method), cpu()
    found = cg.suggest(fit, drift=False)
    row = {"seconds": cpu() - began, "fits": found.fits, "screened": found.screened, "suggests": found.fit is not None}
    if found.fit is not None:
        first = found.table.iloc[0]
        row |= {"first": first.change, "reduction": first.reduction}
    if removed is not None:
        row["removed"] = f"der(x{removed[0]}) += {system.equations[removed[0]][removed[1]][1]}"
        gap = (
            np.inf
            if found.fit is None
            else 0.0
            if is_same(system, removed, first)
            else shortfall(system, measured, found.fit)
        )
        listed = any(is_same(system, removed, one) for one in found.table[found.table.group == 1].itertuples())
        row |= {
            "same": found.fit is not None and is_same(system, removed, first),
            "equal": gap < EQUAL,
            "listed": gap < EQUAL or (listed and row["suggests"]),
        }
        if not row["equal"]:
            lead = 2 * (system.fit(seed, measured, None, method).loglik - (found.fit or fit).loglik)
            row |= {"shortfall": gap, "lead of the truth": lead, "tie": lead < TIE}
    return row


@np.errstate(all="ignore")
def by_pysindy(system, seed):
    """Whether it selects the removed term and no other, at any of its settings: it may peek at the answer for those.

    Its library has the model's own terms, which it need not select; the removed term; all products of up to three
    states; and their sines and cosines.
    """
    import pysindy as ps

    (wanted, place), x = system.removable(seed), system.states
    runs = [frame.to_numpy()[:, 1:] for frame in system.data(seed, range(len(x))).values()]
    usual = [sp.Mul(*part) for degree in range(4) for part in itertools.combinations_with_replacement(x, degree)]
    usual += [function(state) for state in x for function in (sp.sin, sp.cos)]
    missing, alone, told = system.equations[wanted][place][1], False, False
    for window, alpha in itertools.product((5, 11, 21), (0.05, 1e-4)):
        smoother = ps.SmoothedFiniteDifference(smoother_kws={"window_length": window})
        pairs = [(smoother(run, odebench.TIMES), smoother.smoothed_x_) for run in runs]
        rates, states = (np.concatenate(part) for part in zip(*pairs, strict=True))
        right = []
        for i, terms in enumerate(system.equations):
            known = [g for k, (_, g) in enumerate(terms) if (i, k) != (wanted, place)]
            others = [g for g in dict.fromkeys([*usual, missing]) if g not in known]
            library = np.column_stack(
                [np.broadcast_to(sp.lambdify(x, g)(*states.T), len(states)) for g in others + known]
            )
            library, target = np.nan_to_num(library), rates[:, i] / np.linalg.norm(rates[:, i])
            library = library / np.linalg.norm(library, axis=0)
            selected = [
                _selected(ps, library, target, len(others), level, alpha) for level in np.geomspace(0.003, 3, 25)
            ]
            right.append([chosen == ([others.index(missing)] if i == wanted else []) for chosen in selected])
        alone, told = alone or bool(np.all(right, axis=0).any()), told or any(right[wanted])
    return {"sindy": alone, "sindy_told": told}


def _selected(ps, library, target, count, threshold, alpha):
    optimizer = ps.STLSQ(threshold=threshold, alpha=alpha, sparse_ind=list(range(count)), unbias=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return np.flatnonzero(optimizer.fit(library, target[:, None]).coef_[0, :count]).tolist()


def summary(results):
    table = pd.DataFrame(results)
    counted = ["suggests", "same", "equal", "listed", "tie", "sindy", "sindy_told", "failed"]
    counted = [name for name in counted if name in table]
    table[counted] = table[counted].astype(float)
    groups = table.groupby(["case", "method", "seed"])
    figures = {
        "calls": groups.size(),
        "most fits": groups.fits.max(),
        "median seconds": groups.seconds.median().round(1),
    }
    return pd.concat([groups[counted].sum().astype(int), pd.DataFrame(figures)], axis=1)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("systems", help="ODEBench's strogatz_extended.json")
    parser.add_argument("out", type=Path)
    parser.add_argument("--cases", nargs="*", default=["all", "hidden", "first", "right"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[1], help="of the noise and the term. 0 was tuned on")
    parser.add_argument("--only", nargs="+", type=int, help="the numbers of the systems to run")
    parser.add_argument("--method", default="", help="by default ML, and the EKF for the chaotic systems")
    args = parser.parse_args()
    results = [json.loads(line) for line in args.out.read_text().splitlines()] if args.out.exists() else []
    systems = [one for one in odebench.systems(args.systems) if not args.only or one.number in args.only]
    for case, seed, system in itertools.product(args.cases, args.seeds, systems):
        key = {"case": case, "seed": seed, "system": system.number, "method": args.method or "default"}
        if not is_possible(system, case, seed) or any(key.items() <= result.items() for result in results):
            continue
        try:
            result = by_casgrey(system, case, seed, args.method)
        except cg.CasgreyError as error:
            result = {"failed": True, "error": str(error)}
        results.append(key | result | (by_pysindy(system, seed) if case == "all" else {}))
        line = json.dumps(results[-1], default=lambda item: item.item())
        print(line, flush=True)
        with args.out.open("a") as file:
            print(line, file=file)
    print(summary(results).to_string())


if __name__ == "__main__":
    main()
