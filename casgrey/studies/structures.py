"""Rank fits of different models to the same readings, by AIC and BIC, and by likelihood ratios where they nest."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from casgrey.errors import DataError, ModelError, listing
from casgrey.estimation import ratio
from casgrey.estimation.record import record_of
from casgrey.estimation.result import Fit
from casgrey.studies import identity as identities
from casgrey.studies.result import Study, by_row


@dataclass(frozen=True, eq=False, repr=False)
class Structures(Study):
    """`fits` by name, and a `table` with a row for each.

    Its columns are the number of `parameters`, `loglik`, `aic`, `bic`, and the Akaike `weight`; for a fit in which
    another is nested, the test `against` that one, with its `reduction`, `dof` and `risk`; and a `note` of doubts.
    """

    fits: dict[str, Fit]
    table: pd.DataFrame

    @property
    def best(self) -> str:
        """The name of the fit with the least AIC."""
        return self.table.aic.idxmin()

    def _summary(self) -> dict[str, Any]:
        return {"best": self.best, "table": by_row(self.table)}


def rank(given: Sequence[Fit] | Mapping[str, Fit], nested: bool) -> Structures:
    fits = _named(given)
    _check_comparable(fits)
    rows, names = [], list(fits)
    for k, (name, fit) in enumerate(fits.items()):
        if nested and k and record_of(fit).estimated <= record_of(fits[names[k - 1]]).estimated:
            raise ModelError(
                f"With nested=True each fit must have more free parameters than the one before, but {name} has "
                f"{record_of(fit).estimated} and {names[k - 1]} has {record_of(fits[names[k - 1]]).estimated}. "
                "Put the smallest first."
            )
        inside = {other: point for other in names if (point := _embedding(fits[other], fit)) is not None}
        nulls = names[max(k - 1, 0) : k] if nested else list(inside)
        null = max(nulls, key=lambda other: (record_of(fits[other]).estimated, fits[other].loglik), default=None)
        row: dict[str, Any] = {
            "parameters": record_of(fit).estimated,
            "loglik": fit.loglik,
            "aic": fit.aic,
            "bic": fit.bic,
        }
        row |= {"weight": np.nan, "against": "", "reduction": np.nan, "dof": 0, "risk": np.nan}
        notes = _doubts(fit)
        if null is not None:
            row |= {"against": null, **_test(fits[null], fit, inside.get(null))}
            notes += [f"fits worse than {null}: a local optimum"] * bool(np.isnan(row["risk"]))
        rows.append({**row, "note": "; ".join(notes)})
    table = pd.DataFrame(rows, pd.Index(names, name="fit"))
    support = np.exp((table.aic.min() - table.aic) / 2)
    return Structures(fits, table.assign(weight=support / support.sum()))


def _doubts(fit: Fit) -> list[str]:
    """What makes a fit's AIC no fair measure of its model."""
    found = [] if fit.converged else ["not converged"]
    runaway = [name for warning in fit.warnings if warning.kind == "runaway" for name in warning.parameters]
    loose = [name for warning in fit.warnings if warning.kind == "unidentifiable" for name in warning.parameters]
    if runaway:
        found.append(f"{listing(runaway, 4)} ran away to an extreme")
    if loose := [name for name in loose if name not in runaway]:
        found.append(f"the data do not determine {listing(loose, 4)}")
    if any(warning.kind == "short_experiments" for warning in fit.warnings):
        found.append("short experiments exaggerate the differences in AIC")
    return found


def _named(given: Any) -> dict[str, Fit]:
    fits = list(given.values() if isinstance(given, Mapping) else given)
    if odd := [type(fit).__name__ for fit in fits if not isinstance(fit, Fit)]:
        raise ModelError(f"To compare structures, give the results of casgrey.fit, not a {odd[0]}.")
    if len(fits) < 2:
        raise ModelError("To compare structures, give two fits or more.")
    if isinstance(given, Mapping):
        return {str(name): fit for name, fit in given.items()}
    counts = Counter(fit.model.name for fit in fits)
    return {f.model.name + f" {k}" * (counts[f.model.name] > 1): f for k, f in enumerate(fits, 1)}


def _check_comparable(fits: dict[str, Fit]) -> None:
    if bare := [name for name, fit in fits.items() if fit.loglik is None]:
        raise ModelError(f"{listing(bare)} has no likelihood to compare. Fit it by the EKF.")
    (first, one), *others = fits.items()
    for name, other in others:
        if _readings(other) != _readings(one):
            what = [f"{fit.nobs} readings of {listing(fit.outputs)}" for fit in (one, other)]
            detail = f"{what[0]}, against {what[1]}" if what[0] != what[1] else "their readings differ"
            raise DataError(
                f"{first} and {name} were fitted to different data ({detail}), so their likelihoods cannot be "
                "compared. Fit both to the same readings, in the same units."
            )
        if len(variants := {fit.method._likelihood_variant() for fit in (one, other)}) > 1:
            raise ModelError(
                f"{first} and {name} differ in {max(variants)}, which changes the likelihood. Use the same."
            )


def _readings(fit: Fit) -> list[str]:
    """The outputs' names and order, the inputs and the unit of time play no part."""
    series = [y[~np.isnan(y)] for experiment in record_of(fit).setup.experiments for y in experiment.y.T]
    return sorted(identities.digest([y]) for y in series if len(y))


def _embedding(small: Fit, large: Fit) -> np.ndarray | None:
    """Values that the large fit was free to take and at which it is the small one, if they can be found by name.

    Parameters that the small model lacks are tried at zero, and at their declared values.
    """
    inner, outer = record_of(small), record_of(large)
    table, solution, known = outer.setup.parameters, outer.solution, small.values
    if inner.estimated >= outer.estimated or not set(inner.free_names) <= set(outer.free_names):
        return None
    given = known.reindex(table.names).to_numpy()
    for rest in (0.0, table.declared_values):
        values = np.where(solution.free, np.where(np.isnan(given), rest, given), solution.values)
        if ((values >= table.lower) & (values <= table.upper))[solution.free].all():
            with np.errstate(all="ignore"):
                if abs(record_of(large).problem.value(values) + (small.loglik or 0.0)) < ratio.SLACK / 2:
                    return values
    return None


def _test(small: Fit, large: Fit, point: np.ndarray | None) -> dict[str, Any]:
    """The likelihood-ratio test. `point` is where the large model is the small one, if that is known."""
    inner, outer = record_of(small), record_of(large)
    reduction = 2 * ((large.loglik or 0.0) - (small.loglik or 0.0))
    table, dof, bounded = outer.setup.parameters, outer.estimated - inner.estimated, 0
    if point is not None:
        new = outer.solution.free & ~np.isin(table.names, inner.free_names)
        reduction += ratio.prior_gain(table, outer.solution, point)
        bounded = min(int(np.sum(new & ratio.on_boundary(table, point))), dof)
    reduction = max(reduction, 0.0) if reduction > -ratio.SLACK else np.nan
    return {"reduction": reduction, "dof": dof, "risk": ratio.risk(reduction / outer.variance_factor, dof, bounded)}
