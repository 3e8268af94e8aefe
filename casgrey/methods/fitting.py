"""`fit` and `loglik`: from a user's arguments to the method that they name, and on to the shared driver."""

from collections.abc import Iterable, Mapping, Sequence
from time import perf_counter
from typing import Any
from warnings import warn

import numpy as np

from casgrey import progress
from casgrey.dynamics.experiment import as_model
from casgrey.errors import ModelError, listing
from casgrey.estimation import refinement
from casgrey.estimation.choice import Choice, choose
from casgrey.estimation.driver import RandomStarts, broken_conditions, estimate
from casgrey.estimation.method import Method
from casgrey.estimation.options import SearchOptions, check_count
from casgrey.estimation.result import Fit
from casgrey.estimation.setup import Setup
from casgrey.estimation.starting import prepare
from casgrey.methods.registry import as_method
from casgrey.model.model import Model


def fit(
    model: Model,
    data: Any,
    method: Method | str | None = None,
    *,
    free: Iterable[str] | None = None,
    start: Mapping[str, float] | None = None,
    fixed: Mapping[str, float] | None = None,
    outputs: Sequence[str] | None = None,
    starts: int = 1,
    seed: int | None = None,
    workers: Any = 1,
    max_iterations: int | None = None,
    verbose: bool = False,
    solver: str = "auto",
    solver_options: Mapping[str, Any] | None = None,
    restarts: bool = True,
    time_limit: float | None = None,
) -> Fit:
    """Estimate the parameters of a model from measurements.

    Args:
        model: the model.
        data: a Data, a DataFrame, a path, or a list or dict of them, with one for each experiment.
        method: such as `EKF(huber=3)` or "oe". By default the EKF where the model declares diffusion, and else ML.
        free: names or globs. They replace the model's choice among its declared parameters, and may add implicit ones.
        start: maps names to the values from which to search.
        fixed: maps names to the values at which to hold them.
        outputs: the variables that the data measures. By default the declared outputs that it has, or else any.
        starts: how many starts to search from. All but the first are random.
        seed: for the random starts.
        workers: a number of processes for the random starts, or an executor such as a Dask client.
        max_iterations: of each descent.
        verbose: print the solvers' steps.
        solver: "auto" is Fisher scoring, with IPOPT for restarts. "ipopt" makes every descent by IPOPT.
        solver_options: IPOPT's own options, such as `{"tol": 1e-6}`, for whenever it runs.
        restarts: whether to try other starts when there is evidence of a local optimum.
        time_limit: in seconds. A fit that reaches it has the best values so far, and a warning of kind "time_limit".

    Returns:
        The Fit. Print it, or check its `converged` and `warnings`, before you use its `params`.
    """
    began = perf_counter()
    check_count(starts, "starts")
    options = SearchOptions.of(solver, solver_options, restarts, time_limit, max_iterations)
    free = [free] if isinstance(free, str) else None if free is None else list(free)
    method = as_method(method, as_model(model), free or ())
    setup = Setup.of(model, data, method, outputs, options)
    choice = choose(setup, method, free, start, fixed)
    with progress.reporting(f"Fitting {model.name}", verbose):
        return estimate(setup, method, choice, RandomStarts(starts, seed, workers), began)


def loglik(
    model: Model,
    data: Any,
    method: Method | str | None = None,
    values: Mapping[str, float] | None = None,
    *,
    outputs: Sequence[str] | None = None,
) -> float:
    """The log-likelihood of `data` under `model` and `method`, with 2 pi and without priors.

    `values` maps names to values, in place of the model's own. `outputs` is as in `fit`.
    """
    noisy = [name for name, value in values.items() if value] if hasattr(values, "items") else ()  # type: ignore[union-attr]
    method = as_method(method, as_model(model), noisy)
    setup = Setup.of(model, data, method, outputs)
    table = setup.parameters
    point = table.declared_values.copy()
    table.assign(point, values, "values")
    if unknown := table.named(np.isnan(point) & ~np.isin(table.roles, method.traits.ignored_roles)):
        remedy = ", or declare the variance" if unknown[0].endswith(".variance") else ", as a fit's values do"
        raise ModelError(f"The likelihood needs {listing(unknown)}. Give it in values={remedy}.")
    with np.errstate(all="ignore"):
        problem, start = prepare(
            setup, method, Choice(point, np.zeros(len(table), bool), np.ones(len(table), bool), [])
        )
        problem, _, coarse, _ = refinement.refine(problem, start, closeness=1e-4)
        result, broken = problem.loglik(start.values), broken_conditions(problem, start.values)
    if result is None:
        raise ModelError(f"{type(method).__name__} has no likelihood. Use the EKF for the same model.")
    for doubt in [*broken, *(coarse if problem.adjustable else [])]:
        warn(doubt.message, stacklevel=2)
    return float(result)
