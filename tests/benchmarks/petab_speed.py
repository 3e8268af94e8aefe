"""casgrey beside pyPESTO, AMICI and fides, on problems of PEtab's benchmark collection, which you download yourself.

    python tests/benchmarks/petab_speed.py starts   MODELS PROBLEM.yaml ... [--count 50]
    python tests/benchmarks/petab_speed.py gradient MODELS PROBLEM.yaml ...

MODELS is a folder for AMICI's models, whose build is not timed. Times are CPU seconds, compilers included.

`starts` gives both sides the same random starts, uniform on each parameter's scale, and default settings. A hit ends
within 0.1 of the best log L that either side finds, or that the nominal values have. `gradient` times log L and its
gradient near the nominal values. AMICI is called directly, by the quicker of its forward and adjoint methods.
"""

import argparse
import logging
import os
import statistics
import time
import warnings
from pathlib import Path

import numpy as np
import petab.v1 as petab

import casgrey as cg
from casgrey.estimation.record import record_of

HIT = 0.1


def cpu():
    return time.process_time() + sum(os.times()[2:4])


def timed(work, *arguments):
    began = cpu()
    result = work(*arguments)
    return cpu() - began, result


def peer(path, folder, tolerance):
    """pyPESTO's problem, and its AMICI objective. AMICI's own absolute tolerance, 1e-16, would be far slower."""
    import pypesto.petab

    table = petab.Problem.from_yaml(str(path))
    if petab.lint.measurement_table_has_timepoint_specific_mappings(table.measurement_df, True, True):
        petab.flatten_timepoint_specific_output_overrides(table)  # AMICI takes them in no other form
    importer = pypesto.petab.PetabImporter(table, output_folder=str(folder / path.parent.name))
    problem = importer.create_problem(verbose=False)
    parts = getattr(problem.objective, "_objectives", [problem.objective])
    objective = next(one for one in parts if hasattr(one, "amici_solver"))
    objective.amici_solver.set_relative_tolerance(tolerance)
    objective.amici_solver.set_absolute_tolerance(1e-8)
    return problem, objective


def their_start(problem, x):
    import pypesto.optimize

    optimizer = pypesto.optimize.FidesOptimizer(verbose=logging.CRITICAL)
    problem.set_x_guesses([problem.get_full_vector(x)])
    result = pypesto.optimize.minimize(problem, optimizer, n_starts=1, progress_bar=False)
    return result.optimize_result.fval[0]


def our_start(problem, start):
    try:
        return -cg.fit(problem.model, problem.data, start=start).loglik
    except cg.ModelError:  # no solution near this start
        return np.inf


def starts(path, args):
    table = petab.Problem.from_yaml(str(path))
    bounds = (table.get_lb(fixed=False, scaled=True), table.get_ub(fixed=False, scaled=True))
    points = np.random.default_rng(args.seed).uniform(*bounds, (args.count, len(table.x_free_ids)))
    named = [table.unscale_parameters(dict(zip(table.x_free_ids, x, strict=True))) for x in points]
    ours, runs = cg.load_petab(path), {}
    if "casgrey" in args.sides:
        runs["casgrey"] = [timed(our_start, ours, start) for start in named]
    if "pypesto" in args.sides:
        theirs, _ = peer(path, args.models, 1e-8)
        runs["pyPESTO"] = [timed(their_start, theirs, x) for x in points]
    best = min(-cg.loglik(ours.model, ours.data), *(np.nanmin(np.array(one)[:, 1]) for one in runs.values()))
    for side, results in runs.items():
        seconds, values = np.array(results).T
        hits = int((values < best + HIT).sum())
        each = f"{seconds.sum() / hits:.2f}" if hits else f"over {seconds.sum():.0f}"
        print(
            f"{path.parent.name}, {side}: {hits} of {len(values)} reach {best:.3f}; {seconds.mean():.2f} s a start, "
            f"{each} s a hit; its best {np.nanmin(values):.3f}",
            flush=True,
        )


def gradient(path, args):
    problem = cg.load_petab(path)
    record = record_of(cg.fit(problem.model, problem.data, max_iterations=1, restarts=False))
    rng, solution = np.random.default_rng(args.seed), record.solution
    ours = record.problem
    ours.adapt(solution.values)
    # As far apart as the late steps of a search, and so many that whatever pays has been compiled.
    points = [solution.values * (1 + 0.01 * solution.free * rng.standard_normal(len(solution.free))) for _ in range(60)]
    times, results = zip(*(timed(ours.gradient, values, solution.free) for values in points), strict=True)
    seconds, (value, _) = statistics.median(times[-20:]), results[-1]
    print(f"{path.parent.name}: casgrey {1e3 * seconds:.1f} ms, -log L {value:.4f}", end="", flush=True)
    if "pypesto" in args.sides:
        point = dict(zip(ours.parameters.names, points[-1], strict=True))
        for method, theirs, value in amici_gradients(path, args.models, point):
            print(f"; AMICI {method} {1e3 * theirs:.1f} ms ({theirs / seconds:.1f} times), {value:.4f}", end="")
    print(flush=True)


def amici_gradients(path, folder, point):
    from amici.sim import sundials

    (problem, objective), table = peer(path, folder, 1e-6), petab.Problem.from_yaml(str(path))
    x = table.scale_parameters({name: point[name] for name in table.x_free_ids})
    problem.objective(np.array(list(x.values())), sensi_orders=(0, 1))  # which leaves these values in the conditions
    solver = objective.amici_solver
    solver.set_return_data_reporting_mode(sundials.RDataReporting.likelihood)
    for method in ("forward", "adjoint"):
        solver.set_sensitivity_method(getattr(sundials.SensitivityMethod, method))
        runs = [timed(sundials.run_simulations, objective.amici_model, solver, objective.edatas) for _ in range(3)]
        yield method, statistics.median(seconds for seconds, _ in runs), -sum(run.llh for run in runs[0][1])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["starts", "gradient"])
    parser.add_argument("models", type=Path)
    parser.add_argument("paths", nargs="+", type=Path)
    parser.add_argument("--count", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--sides", nargs="+", default=["casgrey", "pypesto"], choices=["casgrey", "pypesto"])
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.disable()
    for path in args.paths:
        globals()[args.what](path, args)
