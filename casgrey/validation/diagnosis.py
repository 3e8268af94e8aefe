"""Validate a fit: test its residuals and its diffusions, and say what to try."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from casgrey import progress
from casgrey.errors import DataError, ModelError, listing
from casgrey.estimation.record import record_of
from casgrey.files import Place
from casgrey.model.declarations import number
from casgrey.validation import prediction, statistics
from casgrey.validation.diffusion import MOST_STATES, diffusion_tests
from casgrey.validation.findings import findings
from casgrey.validation.records import records
from casgrey.validation.residuals import Residuals

if TYPE_CHECKING:
    from casgrey.estimation.result import Fit

_LAGS, _FREQUENCIES = 40, 257


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """Whether a fit's model is right, and where it is wrong. Print it for the verdict and what to try.

    Attributes:
        passed: Whether some test ran and none failed. A right model fails with a chance of at most about `risk`.
        verdict, findings, notes: One sentence; what failed and what to try; what was left untested.
        initial: How the initial state was found.
        tests: A row for each test: `output`, `test`, `against`, `statistic`, `effect`, its own `p`, the p `adjusted`
            for the number of tests, and `passed`, which is by the latter.
        diffusion: A row for each state equation, or None: `parameter`, `estimate`, `stderr`, the t-test's `t` and
            `p_t`, the likelihood `ratio` and its `p`, whether the fit `modelled` that diffusion, whether the refits
            `converged`, and `significant`.
        residuals: The one-step errors over their standard deviations, by time, with a column for each output.
        outliers: The `time`, `output` and `residual` of each, after its `experiment` if there are several.
        rmse: For each output, by the steps ahead. The last row, at infinity, is free simulation.
        autocorrelation: By lag. That of white noise lies within +-`autocorrelation_band` at each.
        periodogram: The share of the variance up to each frequency, in cycles per reading. That of white noise lies
            within +-`periodogram_band` of twice the frequency.
    """

    passed: bool
    verdict: str
    findings: list[str]
    notes: list[str]
    initial: str
    risk: float
    tests: pd.DataFrame
    diffusion: pd.DataFrame | None
    residuals: pd.DataFrame
    outliers: pd.DataFrame
    rmse: pd.DataFrame
    autocorrelation: pd.DataFrame
    autocorrelation_band: pd.Series
    periodogram: pd.DataFrame
    periodogram_band: pd.Series
    _fit: "Fit"
    _new: bool  # whether it was given other data than the fit

    def plot(self, ax: Any = None) -> Any:
        """Draw the residuals and their diagnostics, on the axes `ax` if given, and return the figure."""
        from casgrey.report.plots import plot

        return plot(self, ax)

    def save(self, path: Place) -> None:
        """Write the report, as one web page, to `path`, which ends in .html."""
        from casgrey.report.export import save_page

        save_page(self, path)

    def _summary(self) -> dict[str, Any]:
        """What --json prints."""
        return {
            **{key: getattr(self, key) for key in ("passed", "verdict", "findings", "notes", "initial", "risk")},
            "tests": self.tests.to_dict("records"),
            "diffusion": None if self.diffusion is None else self.diffusion.to_dict("index"),
            "outliers": self.outliers.to_dict("records"),
            "rmse": self.rmse.rename(index=lambda steps: "free" if np.isinf(steps) else f"{steps:g}"),
        }

    def _repr_html_(self) -> str:
        from casgrey.report.html import fragment

        return fragment(self)

    def __repr__(self) -> str:
        from casgrey.report.views.validation import printout

        return printout(self)


def validate(
    fit: "Fit", data: Any = None, *, initial: Any = "auto", diffusion: bool | None = None, risk: float = 0.05
) -> Validation:
    """See `Fit.validate`."""
    if not 0 < number(risk, "risk") < 1:
        raise ModelError(f"risk must lie between 0 and 1, as 0.05 does, not at {risk}.")
    if not (diffusion is None or isinstance(diffusion, bool | np.bool_)):
        raise ModelError(f"diffusion must be True, False or None, not {diffusion!r}.")
    with np.errstate(all="ignore"), progress.reporting(f"Validating {fit.model.name}"):
        found = records(fit, data, initial)
        new = data is not None and not _are_fitted(fit, [one.predictor.experiment for one in found])
        residuals = Residuals(fit, found, new)
        if np.isnan(residuals.y).all():
            raise DataError(
                f"The data has no reading of {listing(fit.outputs)} to validate against. "
                "Say which column is which with rename= (--rename COLUMN=NAME)."
            )
        testable, notes = _testable(residuals)
        rows = [(output, test, against, *outcome) for output, test, against, outcome in residuals.tests(testable)]
        tests = pd.DataFrame(rows, columns=["output", "test", "against", "statistic", "p", "effect"])
        tests = tests.astype(dict.fromkeys(["statistic", "p", "effect"], float))
        tests["adjusted"] = statistics.holm(tests["p"].to_numpy())
        tests["passed"] = tests["adjusted"] >= risk
        equations = None
        if diffusion or (diffusion is None and testable and not new):
            equations = _diffusion(fit, risk, bool(diffusion), notes)
        index = prediction.index(found)
        outliers = _outliers(residuals, testable, index, risk)
        passed, verdict = _verdict(tests, equations)
        if not fit.converged:
            notes.insert(0, "The fit did not converge, so a failure may be the search's and not the model's.")
        return Validation(
            passed,
            verdict,
            findings(fit, tests, equations, outliers, found[0].predictor.diffuses, new),
            notes,
            prediction.beginning(found),
            float(risk),
            tests,
            equations,
            pd.DataFrame(residuals.standardised, index, fit.outputs),
            outliers,
            residuals.rmse(),
            *_spectra({fit.outputs[i]: residuals.series(i) for i in testable}, risk),
            fit,
            new,
        )


def _are_fitted(fit: "Fit", experiments: list[Any]) -> bool:
    return all(
        any(np.array_equal(one.y, old.y, equal_nan=True) for old in record_of(fit).setup.experiments)
        for one in experiments
    )


def _testable(residuals: Residuals) -> tuple[list[int], list[str]]:
    """The outputs that can be tested, and notes on the others."""
    names = residuals.system.outputs
    few = [i for i in range(len(names)) if len(residuals.series(i)) < statistics.FEWEST]
    exact = [i for i in range(len(names)) if i not in few and residuals.exact(i)]
    reasons = ((few, f"fewer than {statistics.FEWEST} readings"), (exact, "no noise, as the model matches exactly"))
    notes = [f"Not tested: {listing(names[i] for i in chosen)}, with {why}." for chosen, why in reasons if chosen]
    return [i for i in range(len(names)) if i not in few + exact], notes


def _diffusion(fit: "Fit", risk: float, whole: bool, notes: list[str]) -> pd.DataFrame | None:
    """The table, or None. Its remarks are added to `notes`."""
    states = record_of(fit).setup.system.nx
    if states > MOST_STATES and not whole:
        notes.append(f"The diffusion tests were left out, as they take {states + 1} refits. diffusion=True runs them.")
    elif states:
        try:
            table, remarks = diffusion_tests(fit, risk, whole)
        except ModelError as error:
            notes.append(f"The diffusion tests were left out, as the filter cannot run on this model. {error}")
            return None
        notes += remarks
        if doubtful := [name for name, converged in table["converged"].items() if not converged]:
            notes.append(
                f"The refits for the diffusion of {listing(doubtful)} did not converge: those tests are rough."
            )
        return table if len(table) else None
    return None


def _verdict(tests: pd.DataFrame, equations: pd.DataFrame | None) -> tuple[bool, str]:
    """Process noise is no failure where the fit has it: a real disturbance and a wrong term look alike."""
    if not len(tests):
        return False, "Nothing could be tested."
    if failed := int((~tests["passed"]).sum()):
        return False, f"FAILED {failed} of {len(tests)} tests of the residuals."
    if equations is None or not equations["significant"].any():
        rest = "" if equations is None else ", and no equation needs process noise"
        return True, f"Passed all {len(tests)} tests of the residuals{rest}."
    needy = equations[equations["significant"]]
    names = listing(f"der({name})" for name in needy.index)
    if needy["modelled"].all():
        return True, f"Passed all {len(tests)} tests of the residuals, with the help of process noise in {names}."
    return False, f"FAILED: the data shows process noise in {names}, which the fit does not allow for."


def _outliers(residuals: Residuals, testable: list[int], index: pd.Index, risk: float) -> pd.DataFrame:
    flagged = np.zeros(residuals.y.shape, dtype=bool)
    for i in testable:
        flagged[~np.isnan(residuals.tested[:, i]), i] = statistics.outliers(residuals.series(i), risk / len(testable))
    rows, columns = np.nonzero(flagged)
    names = np.array(residuals.system.outputs, dtype=object)[columns]
    return index[rows].to_frame(index=False).assign(output=names, residual=residuals.standardised[rows, columns])


def _spectra(series: dict[str, np.ndarray], risk: float) -> tuple[pd.DataFrame, pd.Series, pd.DataFrame, pd.Series]:
    """The autocorrelations and the cumulative periodograms, each with its band."""
    frequencies = pd.Index(np.linspace(0, 0.5, _FREQUENCIES), name="frequency")
    correlations, shares = {}, {}
    for name, r in series.items():
        lags = min(_LAGS, len(r) // 3)
        correlations[name] = pd.Series(statistics.autocorrelation(r, lags), range(1, lags + 1))
        own, gathered = (np.append(0, part) for part in statistics.cumulative_periodogram(r))
        shares[name] = np.interp(frequencies, own, gathered)
    return (
        pd.DataFrame(correlations).rename_axis("lag"),
        pd.Series({name: -special.ndtri(risk / 2) / np.sqrt(len(r)) for name, r in series.items()}, dtype=float),
        pd.DataFrame(shares, frequencies),
        pd.Series({name: statistics.periodogram_band(len(r), risk) for name, r in series.items()}, dtype=float),
    )
