"""The result of a fit."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from casgrey.data.table import Data
from casgrey.errors import ModelError
from casgrey.estimation.method import Method
from casgrey.estimation.problem import Problem
from casgrey.estimation.record import FitRecord
from casgrey.estimation.solution import FitWarning, Solution
from casgrey.model.declarations import number
from casgrey.model.model import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from casgrey.control.linearization import Linearization
    from casgrey.validation.diagnosis import Validation


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Estimates, how far to trust them, and what they came from. Print it for the verdict and the table.

    `loglik` is as maximised, with 2 pi and without priors; None for AMLE. `cost` is the sum of squared errors for OE,
    the inner objective for AMLE, and otherwise -2 log L without the 2 pi term. `nobs` counts the readings.
    """

    method: Method
    loglik: float | None
    cost: float
    nobs: int
    seconds: float
    _warnings: tuple[FitWarning, ...]
    _record: FitRecord

    @staticmethod
    def _of(
        problem: Problem, solution: Solution, covariance: np.ndarray, warnings: tuple[FitWarning, ...], seconds: float
    ) -> "Fit":
        record = FitRecord.of(problem, solution, covariance)
        loglik, cost = record.problem.loglik(solution.values), float(record.problem.cost(solution.values))
        return Fit(
            problem.method, None if loglik is None else float(loglik), cost, problem.nobs, seconds, warnings, record
        )

    @property
    def model(self) -> Model:
        """A copy of the model as it stood when it was fitted. Extending it leaves this fit as it is."""
        return self._record.setup.system.model._copy()

    @property
    def data(self) -> Data | dict[str, Data]:
        """The data, or for several experiments a dict of them."""
        tables = {experiment.name: experiment.data for experiment in self._record.setup.experiments}
        return tables if len(tables) > 1 else self._record.setup.experiments[0].data

    @property
    def outputs(self) -> list[str]:
        """The variables that were compared with the data."""
        return list(self._record.setup.system.outputs)

    @property
    def converged(self) -> bool:
        return bool(self._record.solution.converged)

    @property
    def iterations(self) -> int:
        return self._record.solution.iterations

    @property
    def solver(self) -> str:
        """What produced the optimum.

        "scoring" is Fisher scoring in a trust region, and "ipopt" is IPOPT. "ipopt+scoring" is scoring from a start
        that IPOPT found. "none" means that nothing was free, and "unknown" that the fit was saved without this.
        """
        return self._record.solution.solver or ("unknown" if self._record.solution.free.any() else "none")

    @property
    def warnings(self) -> list[FitWarning]:
        """What to know before trusting the fit. Each has a `kind`, `parameters`, and a `message` with a remedy."""
        return list(self._warnings)

    @property
    def values(self) -> pd.Series:
        """Every parameter, free or fixed."""
        table = self._record.setup.parameters
        used = (table.kinds == "declared") | ~np.isin(table.roles, self.method.traits.ignored_roles)
        return pd.Series(self._record.solution.values[used], table.named(used), dtype=float, name="value")

    @property
    def params(self) -> pd.Series:
        """The estimates of the free parameters."""
        return pd.Series(
            self._record.solution.values[self._record.solution.free],
            self._record.free_names,
            dtype=float,
            name="estimate",
        )

    @property
    def stderr(self) -> pd.Series:
        """Their standard errors: NaN for one that is on a bound, or that the data cannot determine."""
        return pd.Series(
            np.sqrt(self._record.covariance.diagonal()), self._record.free_names, dtype=float, name="stderr"
        )

    @property
    def covariance(self) -> pd.DataFrame:
        return pd.DataFrame(self._record.covariance, self._record.free_names, self._record.free_names, copy=True)

    @property
    def correlation(self) -> pd.DataFrame:
        std = self.stderr.to_numpy()
        return self.covariance / np.outer(std, std)

    @property
    def table(self) -> pd.DataFrame:
        """For each free parameter: `estimate`, `stderr`, the `t` and `p` of the test that it is zero, and `unit`."""
        from scipy.special import stdtr

        t = self.params / self.stderr
        p = 2 * stdtr(max(self.nobs - len(t), 1), -np.abs(t.to_numpy()))
        units = [self._record.setup.parameters.units[i] for i in np.flatnonzero(self._record.solution.free)]
        return pd.DataFrame({"estimate": self.params, "stderr": self.stderr, "t": t, "p": p, "unit": units})

    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Linearised confidence intervals at `level`, cut off at the bounds: columns `lower` and `upper`."""
        from scipy.special import stdtrit

        check_level(level)
        table, free = self._record.setup.parameters, self._record.solution.free
        reach = stdtrit(max(self.nobs - free.sum(), 1), (1 + level) / 2) * self.stderr
        lower, upper = (
            np.maximum(self.params - reach, table.lower[free]),
            np.minimum(self.params + reach, table.upper[free]),
        )
        return pd.DataFrame({"lower": lower, "upper": upper})

    def derived(self, names: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Quantities that follow from the parameters alone: `estimate`, `stderr`, and the `lower` and `upper` ends.

        The errors are linearised, as in `intervals`. A product has one even where its factors have none. They are NaN
        for what the data cannot determine, or what depends on a parameter on a bound: `attrs["remarks"]` says which.

        `names`: variables of the model, or parameters, by name or glob. By default, all the variables that depend on
        the estimates alone. A dict such as {"tau": R * C} names expressions that the model does not have.
        `level`: of the intervals.
        """
        from casgrey.estimation.derived import Derived

        check_level(level)
        return Derived(self._record, names).table(level)

    @property
    def aic(self) -> float | None:
        return None if self.loglik is None else 2 * self._record.estimated - 2 * self.loglik

    @property
    def bic(self) -> float | None:
        return None if self.loglik is None else float(np.log(self.nobs) * self._record.estimated - 2 * self.loglik)

    def refit(self, data: Any) -> "Fit":
        """The same model, method and free parameters fitted to other `data`, starting from these estimates."""
        from casgrey.estimation.refitting import refit

        return refit(self, data)

    def predict(
        self, data: Any = None, steps: int | None = 1, *, initial: Any = "auto", parameters: bool = False
    ) -> pd.DataFrame:
        """Every output, state and named variable, as the columns `name` and `name.std`, by time.

        `data`: by default the fitted data. Other data needs only the inputs. Several experiments give an
        (experiment, time) index.
        `steps`: how many rows ahead of the latest readings used. 0 filters, and None is free simulation. Unless it is
        0, an output's std includes the measurement noise.
        `initial`: "auto" carries on from the fitted data where `data` does, and else estimates the initial state from
        the new readings. Or "estimate", "fitted", or values such as {"T": 20}. `attrs["initial"]` says what was done.
        `parameters`: whether each std includes the uncertainty of the parameters, as a forecast's should. Every
        variable then has its 95 % band too, as `name.lower` and `name.upper`: infinite where the data set no limit.
        """
        from casgrey.validation.prediction import predict

        return predict(self, data, steps, initial=initial, parameters=parameters)

    def smooth(self, data: Any = None, *, initial: Any = "auto", parameters: bool = False) -> pd.DataFrame:
        """Every variable given all the readings, without measurement noise.

        `data`, `initial` and `parameters`: as in `predict`.
        """
        from casgrey.validation.prediction import smooth

        return smooth(self, data, initial=initial, parameters=parameters)

    def validate(
        self, data: Any = None, *, initial: Any = "auto", diffusion: bool | None = None, risk: float = 0.05
    ) -> "Validation":
        """Test the residuals and the state equations. Print the result for what failed and what to try.

        `data` and `initial`: as in `predict`.
        `diffusion`: whether to refit the fitted data with and without process noise in each equation. By default this
        is done unless `data` is new, for at most 10 states and on at most 3,000 rows. True lifts those limits.
        `risk`: the chance that a right model fails some test of the residuals.
        """
        from casgrey.validation.diagnosis import validate

        return validate(self, data, initial=initial, diffusion=diffusion, risk=risk)

    def linearize(
        self,
        at: Any = None,
        *,
        inputs: Sequence[str] | str | None = None,
        outputs: Sequence[str] | str | None = None,
        experiment: str | None = None,
    ) -> "Linearization":
        """The linear model for small changes: its matrices, poles, time constants, and step and Bode plots.

        `at`: the operating point. A time or a stamp takes the smoothed states at the nearest row of the data. Values
        such as {"u": 2, "h": 0.5} hold those inputs and states, while the other inputs have their means and the other
        states settle. By default none is given. A model that does not settle, or has events, takes the last row.
        `inputs`, `outputs`: names, by default of all the inputs and the measured outputs. Any variable is an output.
        `experiment`: whose data and parameters to take. By default the first.
        """
        from casgrey.control.linearization import linearize

        return linearize(self, at, inputs, outputs, experiment)

    def plot(
        self,
        ax: Any = None,
        *,
        kind: str = "data",
        data: Any = None,
        steps: int | None = 1,
        outputs: Sequence[str] | str | None = None,
        experiments: Sequence[str] | str | None = None,
        parameters: bool = True,
    ) -> "Figure":
        """A matplotlib figure of the readings against the model, with 95% bands, above the inputs.

        `ax`: an Axes, or several, to draw the first panels on.
        `kind`: "correlation" shows the correlations of the estimates instead.
        `data` and `steps`: as in `predict`.
        `outputs` and `experiments`: the names of those to show.
        `parameters`: whether to add the band that includes their uncertainty, around that of the noise alone.
        """
        from casgrey.report.plots import plot

        return plot(
            self, ax, kind=kind, data=data, steps=steps, outputs=outputs, experiments=experiments, parameters=parameters
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to `path`, whose suffix says what to keep.

        `.json`, or any not named here: the whole fit, which `casgrey.load_fit` reads back.
        `.csv`: the table of estimates.
        `.mo`: a Modelica model that extends the original with the fitted values.
        `.html`: the report, as one page.
        """
        from casgrey.report.export import save

        save(self, path)

    def _repr_html_(self) -> str:
        from casgrey.report.html import fragment

        return fragment(self)

    def _summary(self) -> dict[str, Any]:
        """What --json prints."""
        keys = "converged warnings outputs params stderr values covariance correlation loglik cost aic bic nobs"
        figures = {key: getattr(self, key) for key in [*keys.split(), "iterations", "seconds", "solver"]}
        return {"model": self.model.name, "method": type(self.method).__name__, **figures}

    def __repr__(self) -> str:
        from casgrey.report.views.fit import printout

        return printout(self)


def check_level(level: float) -> None:
    if not 0 < number(level, "level") < 1:
        raise ModelError(f"level must lie between 0 and 1, as 0.95 does, not at {level}.")
