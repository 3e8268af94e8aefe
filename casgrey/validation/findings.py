"""The failed tests as a few plain sentences: what is wrong, and what to try."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import pandas as pd

from casgrey.errors import listing
from casgrey.estimation.record import record_of
from casgrey.validation.dates import stamp_text
from casgrey.validation.noise_advice import suggested
from casgrey.validation.residuals import Residuals

if TYPE_CHECKING:
    from casgrey.estimation.result import Fit

# Missing dynamics cause small offsets and mild outliers too. Beyond so many standard deviations, they are named apart.
_OWN_OFFSET, _OWN_OUTLIER = 0.3, 6


def findings(
    residuals: Residuals, tests: pd.DataFrame, diffusion: pd.DataFrame | None, outliers: pd.DataFrame
) -> list[str]:
    """Faults of the equations come first, as mending them changes the rest."""
    fit, new, diffuses = residuals.fit, residuals.new, residuals.records[0].predictor.diffuses
    outliers = _dated(residuals, outliers)
    failed = tests[~tests["passed"]].sort_values("p", kind="stable")

    def of(*names: str) -> pd.DataFrame:
        return failed[failed["test"].isin(names)]

    structure = [
        *_equations(diffusion),
        *_dependence(fit, of("linear", "nonlinear")),
        *_whiteness(of("ljung_box", "periodogram"), tests, diffuses),
    ]
    offset = of("mean")
    levels = [*_size(of("size"), new), *_mean(offset[offset["effect"].abs() > _OWN_OFFSET] if structure else offset)]
    noise = [*_shape(of("gaussianity", "outliers"), tests, outliers), *_others(of("spread"), of("correlation"))]
    if noise and len(of("linear", "nonlinear", "ljung_box", "periodogram")):
        names = listing(dict.fromkeys(of("gaussianity", "outliers", "spread", "correlation")["output"]))
        spikes = [*_spikes(outliers)] if len(of("outliers")) and outliers["residual"].abs().max() > _OWN_OUTLIER else []
        noise = spikes or [f"The errors of {names} also differ from plain Gaussian noise, which may follow from that."]
    return [*structure, *levels, *noise, *([] if new else suggested(fit, tests))]


def about_outliers(whole: Residuals, rest: Residuals, outliers: pd.DataFrame) -> str:
    """Where they are, and what leaving them out does to the estimates."""
    (sentence,), table = _spikes(_dated(whole, outliers)), record_of(whole.fit).setup.parameters
    physical = table.named(record_of(whole.fit).solution.free & (table.roles == "mean") & (table.kinds != "gain"))
    moves = ((rest.fit.params - whole.fit.params).abs() / whole.fit.stderr)[physical].dropna()
    if whole.new or not len(moves):
        return sentence
    name = moves.idxmax()
    return (
        f"{sentence} Leaving out outliers moves {name} most, from {whole.fit.params[name]:.5g} to "
        f"{rest.fit.params[name]:.5g}, which is {moves[name]:.1f} standard errors."
    )


def _dated(residuals: Residuals, outliers: pd.DataFrame) -> pd.DataFrame:
    """With the column `when`: the time, and the stamp if the data has them."""
    tables = {one.name: one.predictor.experiment.data for one in residuals.records}
    names = outliers["experiment"] if "experiment" in outliers else list(tables) * len(outliers)
    stamps = [stamp_text(tables[name], time) for name, time in zip(names, outliers["time"], strict=True)]
    return outliers.assign(
        when=[
            f"t = {time:.10g}" + f" ({stamp})" * bool(stamp)
            for time, stamp in zip(outliers["time"], stamps, strict=True)
        ]
    )


def _equations(diffusion: pd.DataFrame | None) -> Iterator[str]:
    if diffusion is None or not diffusion["significant"].any():
        return
    found = diffusion[diffusion["significant"]].sort_values("ratio", ascending=False)
    names = listing(f"der({name})" for name in found.index)
    subject = f"The equations {names} need" if len(found) > 1 else f"The equation {names} needs"
    yield (
        f"{subject} process noise. Unless a real disturbance acts there, a term is wrong or missing: look "
        + ("for one that they share, or begin with the first." if len(found) > 1 else "there first.")
    )
    if len(lacking := found[~found["modelled"]]):
        free = listing(dict.fromkeys(lacking["parameter"]))
        yield f"This fit has no such noise, so its standard errors are too small. Fit by the EKF with {free} free."


def _dependence(fit: "Fit", failed: pd.DataFrame) -> Iterator[str]:
    system = record_of(fit).setup.system
    for output, rows in list(failed.groupby("output", sort=False))[:3]:
        rows = rows.sort_values("effect", ascending=False)
        name, test, share = rows.iloc[0][["against", "test", "effect"]]
        others = [other for other in dict.fromkeys(rows["against"]) if other != name]
        if name in system.inputs:
            what = f"the input {name}"
            remedy = (
                f"Look for a saturation, a dead band or a curve in how {name} acts."
                if test == "nonlinear"
                else f"Look for a missing path, lag or delay from {name}, or try the other hold."
            )
        elif name in system.states:
            what, remedy = f"the state {name}", f"Look for a limit, or a wrong or missing term, in {name}."
        else:
            what, remedy = "time", "Look for a drift, or an input that the model lacks."
        how = "nonlinearly " if test == "nonlinear" else ""
        also = f", and less on {listing(others, 4)}" if others else ""
        yield f"The errors of {output} depend {how}on {what} ({100 * share:.2g} % of their variance){also}. {remedy}"


def _whiteness(failed: pd.DataFrame, tests: pd.DataFrame, diffuses: bool) -> Iterator[str]:
    if not len(failed):
        return
    effects = tests[tests["against"] == ""].set_index(["test", "output"])["effect"]
    outputs = list(dict.fromkeys(failed["output"]))
    largest = max((effects["ljung_box", output] for output in outputs), key=abs)
    period = effects["periodogram", outputs[0]]
    if period > 0:
        remedy = f"They repeat about every {period:.3g} readings: look for a periodic input that the model lacks."
    elif diffuses:
        remedy = "The model lacks some dynamics: try another state, such as a sensor's lag."
    else:
        remedy = "The standard errors of the fit assume that they do not. Add the missing dynamics, or fit by the EKF."
    yield f"The errors of {listing(outputs)} follow a pattern in time (autocorrelation up to {largest:.2f}). {remedy}"


def _size(failed: pd.DataFrame, new: bool) -> Iterator[str]:
    if len(failed):
        sizes = listing(f"{row.effect:.3g} times for {row.output}" for row in failed.itertuples())
        remedy = (
            "The model does not carry over to this data as it stands: refit, and see which parameters move."
            if new
            else "Free the variances, or check those that are fixed."
        )
        yield f"The errors are not the size that the fit expects, but {sizes}. {remedy}"


def _mean(failed: pd.DataFrame) -> Iterator[str]:
    if len(failed):
        offsets = listing(f"{row.output} ({row.effect:+.2g} standard deviations)" for row in failed.itertuples())
        yield f"The readings are offset from the predictions of {offsets}. Try a constant term or a sensor offset."


def _spikes(outliers: pd.DataFrame) -> Iterator[str]:
    worst = outliers.loc[outliers["residual"].abs().idxmax()]
    where = f" of '{worst['experiment']}'" if "experiment" in outliers else ""
    subject = (
        f"{len(outliers):,} readings are outliers, the worst" if len(outliers) > 1 else "One reading is an outlier:"
    )
    yield (
        f"{subject} {worst['output']} at {worst['when']}{where}, {abs(worst['residual']):.3g} standard "
        "deviations out. If these are sensor faults, mark them as missing, or fit by EKF(huber=3)."
    )


def _shape(failed: pd.DataFrame, tests: pd.DataFrame, outliers: pd.DataFrame) -> Iterator[str]:
    spiked = outliers[outliers["output"].isin(failed["output"])]
    if len(spiked):
        yield from _spikes(spiked)
    rest = failed[~failed["output"].isin(spiked["output"])]
    if len(rest):
        kurtosis = tests[(tests["test"] == "gaussianity") & (tests["output"] == rest["output"].iloc[0])][
            "effect"
        ].item()
        if kurtosis < -0.5:
            cause = "they are flatter or have two peaks, as from rounding or switching"
        else:
            cause = "they are skewed or have heavy tails, for which try another distribution or EKF(huber=3)"
        yield (
            f"The errors of {listing(dict.fromkeys(rest['output']))} are not Gaussian: {cause}. The estimates may "
            "still be sound, but the prediction bands are only rough."
        )


def _others(spread: pd.DataFrame, correlation: pd.DataFrame) -> Iterator[str]:
    if len(spread):
        yield (
            f"The scatter of {listing(spread['output'])} changes with its level. Let the variance depend on the "
            "output, or choose a distribution that has that."
        )
    if len(correlation):
        pairs = "; ".join(f"{row.against} and {row.output}" for row in correlation.head(4).itertuples())
        yield f"The errors of these outputs move together: {pairs}. Declare their covariance, or fit by the EKF."
