"""Validate a fit: test its residuals and its diffusions, and say what to try."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from casgrey import progress
from casgrey.data.table import Data
from casgrey.errors import DataError, ModelError, listing
from casgrey.estimation.record import record_of
from casgrey.files import Place
from casgrey.model.declarations import number
from casgrey.validation import grading, prediction, statistics
from casgrey.validation.diffusion import MOST_STATES, diffusion_tests
from casgrey.validation.findings import about_outliers, findings
from casgrey.validation.noise_advice import suggested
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
        grade: By the size of the effects: "good" if it passed; "minor" if what failed is too small to matter, or is
            due to a few outliers; otherwise "failed", or "untested".
        verdict, findings, notes: One sentence; what failed and what to try; what was left untested.
        initial: How the initial state was found.
        tests: A row for each test: `output`, `test`, `against`, `statistic`, `effect`, its own `p`, the p `adjusted`
            for the number of tests, `passed`, which is by the latter, and whether a failure is `minor`.
        diffusion: A row for each state equation, or None: `parameter`, `estimate`, `stderr`, the t-test's `t` and
            `p_t`, the likelihood `ratio` and its `p`, whether the fit `modelled` that diffusion, whether the refits
            `converged`, and `significant`.
        residuals: The one-step errors over their standard deviations, by time, with a column for each output.
        outliers: The `time`, `output` and `residual` of each, after its `experiment` if there are several.
        rmse: For each output, by the steps ahead. The last row, at infinity, is free simulation.
        fit_percent: The same as 100 (1 - RMSE / the readings' standard deviation): 0 is no better than their mean.
        autocorrelation: By lag. That of white noise lies within +-`autocorrelation_band` at each.
        periodogram: The share of the variance up to each frequency, in cycles per reading. That of white noise lies
            within +-`periodogram_band` of twice the frequency.
        cross_correlation: Of the residuals with each input that many rows earlier, by lag, with a column for each
            (output, input). That of a right model lies within +-`autocorrelation_band` at each lag from 0 up.
    """

    passed: bool
    grade: str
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
    fit_percent: pd.DataFrame
    autocorrelation: pd.DataFrame
    autocorrelation_band: pd.Series
    periodogram: pd.DataFrame
    periodogram_band: pd.Series
    cross_correlation: pd.DataFrame
    _fit: "Fit"
    _new: bool  # whether it was given other data than the fit
    _data: Data  # the first experiment's, for its time axis

    def plot(self, ax: Any = None, *, kind: str = "residuals") -> Any:
        """Draw the residuals and their diagnostics, on the axes `ax` if given, and return the figure.

        The `kind` "inputs" shows their cross-correlation with the inputs instead.
        """
        from casgrey.report.plots import plot

        return plot(self, ax, kind=kind)

    def save(self, path: Place) -> None:
        """Write the report, as one web page, to `path`, which ends in .html."""
        from casgrey.report.export import save_page

        save_page(self, path)

    def _summary(self) -> dict[str, Any]:
        """What --json prints."""
        horizons = {steps: "free" if np.isinf(steps) else f"{steps:g}" for steps in self.rmse.index}
        return {
            **{
                key: getattr(self, key)
                for key in ("passed", "grade", "verdict", "findings", "notes", "initial", "risk")
            },
            "tests": self.tests.to_dict("records"),
            "diffusion": None if self.diffusion is None else self.diffusion.to_dict("index"),
            "outliers": self.outliers.to_dict("records"),
            "rmse": self.rmse.rename(index=horizons),
            "fit_percent": self.fit_percent.rename(index=horizons),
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
        judged = _Judged(residuals, risk)
        tests, testable, notes = judged.tests, judged.testable, judged.notes
        equations = None
        if diffusion or (diffusion is None and testable and not new):
            equations = _diffusion(fit, risk, bool(diffusion), notes)
        passed = bool(len(tests) and tests["passed"].all() and not _lacks_noise(equations))
        grade, verdict = _verdict(tests, equations)
        advice = judged.findings(equations)
        if not passed and (cleaned := grading.without_outliers(residuals, judged.flagged)):
            grade, verdict, advice = _apart_from_outliers(judged, _Judged(cleaned, risk), equations, bool(diffusion))
        if not fit.converged:
            notes.insert(0, "The fit did not converge, so a failure may be the search's and not the model's.")
        rmse, spread = residuals.rmse(), pd.DataFrame(residuals.uncensored).std(ddof=0).to_numpy()
        return Validation(
            passed,
            grade,
            verdict,
            advice,
            notes,
            prediction.beginning(found),
            float(risk),
            tests,
            equations,
            pd.DataFrame(residuals.standardised, prediction.index(found), fit.outputs),
            judged.outliers,
            rmse,
            100 * (1 - rmse / np.where(spread > 0, spread, np.nan)),
            *_spectra({fit.outputs[i]: residuals.series(i) for i in testable}, risk),
            residuals.cross_correlation(testable, _LAGS),
            fit,
            new,
            found[0].predictor.experiment.data,
        )


class _Judged:
    """The `tests` of some residuals, and their outliers: `flagged` (n, ny), and as the table `outliers`."""

    def __init__(self, residuals: Residuals, risk: float) -> None:
        self.residuals, self.risk, (self.testable, self.notes) = residuals, risk, _testable(residuals)
        self.flagged = np.zeros(residuals.y.shape, dtype=bool)
        for i in self.testable:
            seen = ~np.isnan(residuals.tested[:, i])
            self.flagged[seen, i] = statistics.outliers(residuals.series(i), risk / len(self.testable))
        rows, columns = np.nonzero(self.flagged)
        names, places = np.array(residuals.system.outputs, dtype=object), prediction.index(residuals.records)[rows]
        self.outliers = places.to_frame(index=False).assign(
            output=names[columns], residual=residuals.standardised[rows, columns]
        )

        found = [(output, test, against, *outcome) for output, test, against, outcome in residuals.tests(self.testable)]
        tests = pd.DataFrame(found, columns=["output", "test", "against", "statistic", "p", "effect"])
        self.tests = tests = tests.astype(dict.fromkeys(["statistic", "p", "effect"], float))
        tests["adjusted"] = statistics.holm(tests["p"].to_numpy())
        tests["passed"] = tests["adjusted"] >= risk
        tests["minor"] = grading.minor(tests, residuals, self.flagged)

    def findings(self, equations: pd.DataFrame | None) -> list[str]:
        return findings(self.residuals, self.tests, equations, self.outliers)


def _apart_from_outliers(
    whole: _Judged, rest: _Judged, equations: pd.DataFrame | None, unlimited: bool
) -> tuple[str, str, list[str]]:
    """The grade, the verdict and the findings, where the `rest` of the readings judge the model."""
    if _lacks_noise(equations) and not whole.residuals.new:  # outliers in a row look like a disturbance
        equations = _diffusion(rest.residuals.fit, rest.risk, unlimited, [])
    grade = _verdict(rest.tests, equations)[0]
    count = len(whole.outliers)
    subject = "one outlier" if count == 1 else f"{count:,} outliers"
    advice = [about_outliers(whole.residuals, rest.residuals, whole.outliers), *rest.findings(equations)]
    if grade in ("good", "minor"):
        whole.tests["minor"] = ~whole.tests["passed"]
        how = "pass all tests" if grade == "good" else "have only minor faults"
        advice += [] if whole.residuals.new else suggested(whole.residuals.fit, whole.tests)
        return "minor", f"Good, apart from {subject}: the other residuals {how}.", list(dict.fromkeys(advice))
    own_grade, verdict = _verdict(whole.tests, equations)
    if grade == "failed" and own_grade != "failed":
        return grade, f"FAILED: without {subject}, the residuals show a fault of the model.", advice
    return own_grade, verdict, whole.findings(equations)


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
    if (simulator := record_of(fit).setup.system.simulator) is not None:
        notes.append(
            f"The diffusion tests were left out, as they need equations and {simulator.label} can only be run."
        )
    elif states > MOST_STATES and not whole:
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


def _lacks_noise(equations: pd.DataFrame | None) -> bool:
    """Process noise is no failure where the fit has it: a real disturbance and a wrong term look alike."""
    return equations is not None and bool((equations["significant"] & ~equations["modelled"]).any())


def _verdict(tests: pd.DataFrame, equations: pd.DataFrame | None) -> tuple[str, str]:
    """The grade, and the sentence."""
    if not len(tests):
        return "untested", "Nothing could be tested."
    failed = int((~tests["passed"]).sum())
    if failed > tests["minor"].sum():
        return "failed", f"FAILED {failed} of {len(tests)} tests of the residuals."
    needy = [] if equations is None else equations.index[equations["significant"]]
    names = listing(f"der({name})" for name in needy)
    if _lacks_noise(equations):
        return "failed", f"FAILED: the data shows process noise in {names}, which the fit does not allow for."
    if failed:
        finds = "finds" if failed == 1 else "find"
        return "minor", f"Good, with remarks: {failed} of {len(tests)} tests of the residuals {finds} a minor fault."
    if len(needy):
        return "good", f"Passed all {len(tests)} tests of the residuals, with the help of process noise in {names}."
    rest = "" if equations is None else ", and no equation needs process noise"
    return "good", f"Passed all {len(tests)} tests of the residuals{rest}."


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
