"""What the results of all studies share."""

from abc import ABC, abstractmethod
from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from casgrey.errors import CasgreyError
from casgrey.estimation.record import record_of
from casgrey.estimation.result import Fit
from casgrey.files import Place

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_REPLICATES = 10**8
_MATTERS = 0.2  # autocorrelation at lag one, which makes standard errors a fifth too small
_BEYOND_CHANCE = 4  # standard errors of that autocorrelation


class Study(ABC):
    """Print it for the verdict and the table."""

    def plot(self, ax: Any = None) -> "Figure":
        """Draw it with matplotlib, on the axes `ax` or in a new figure."""
        from casgrey.report.plots import plot

        return plot(self, ax)

    def save(self, path: Place) -> None:
        """Write the report, as one web page, to `path`, which ends in .html."""
        from casgrey.report.export import save_page

        save_page(self, path)

    def _repr_html_(self) -> str:
        from casgrey.report.html import fragment

        return fragment(self)

    @abstractmethod
    def _summary(self) -> dict[str, Any]:
        """What --json prints."""

    def __repr__(self) -> str:
        from casgrey.report.dispatch import printout

        return printout(self)


def check_count(n: Any) -> int:
    if not isinstance(n, Integral) or int(n) < 2:
        raise CasgreyError(f"n (-n) must be a whole number from 2 up, such as 500, not {n!r}.")
    if int(n) > _MOST_REPLICATES:
        raise CasgreyError(f"n (-n) is {int(n):,}, which would take years. Some thousands are enough.")
    return int(n)


def with_options(fit: Fit, **changes: Any) -> Fit:
    """`fit`, with the options that a study's refits are to have: its own, but for the `changes` that are not None."""
    record = record_of(fit)
    options = record.setup.options.followed_up(**changes)
    if options == record.setup.options:
        return fit
    return replace(fit, _record=replace(record, setup=replace(record.setup, options=options)))


def check_optimum(fit: Any, study: str) -> None:
    if not isinstance(fit, Fit):
        raise CasgreyError(f"A {study} starts from the result of casgrey.fit, not from a {type(fit).__name__}.")
    if not len(fit.params):
        raise CasgreyError(f"The fit has no free parameter, so there is nothing for a {study} to do. Free some.")
    if not fit.converged:
        raise CasgreyError(f"A {study} needs a fit that has converged. Mend that first: print(fit) says how.")
    if (simulator := record_of(fit).setup.system.simulator) is not None:
        simulator.require_code()


def correlated(fit: Fit) -> list[str]:
    """The outputs whose errors are plainly correlated from one reading to the next."""
    if fit.loglik is None:
        return []
    problem = record_of(fit).problem
    with np.errstate(all="ignore"):
        e, d = problem.innovations(record_of(fit).solution.values)
    outputs = np.concatenate([np.nonzero(seen)[1] for seen in problem.seen])
    series = {name: (e / np.sqrt(d))[outputs == i] for i, name in enumerate(fit.outputs)}
    return [
        name for name, r in series.items() if r[1:] @ r[:-1] > (r @ r) * max(_MATTERS, _BEYOND_CHANCE / np.sqrt(len(r)))
    ]


def by_row(table: Any) -> dict[str, dict[str, Any]]:
    """A table for --json, keyed by its rows."""
    return {label(key): row for key, row in zip(table.index, table.to_dict("records"), strict=True)}


def label(key: Any) -> str:
    return ",".join(key) if isinstance(key, tuple) else str(key)
