"""Studies as plain text: the verdict first, then the tables."""

import math
import textwrap
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from casgrey.errors import listing
from casgrey.estimation.record import record_of
from casgrey.report import text
from casgrey.report.text import WIDTH, bullet, columns, count, probability, rounded
from casgrey.studies.result import correlated, label

_MOST_ROWS = 60
_LEFT = ("", "released", "against", "status")


def study_text(study: Any) -> str:
    verdict, *doubts = findings(study)
    blocks = [[*textwrap.wrap(verdict, WIDTH), *map(bullet, doubts)], *_BODIES[type(study).__name__](study)]
    return "\n\n".join("\n".join(block) for block in blocks if block)


def findings(study: Any) -> list[str]:
    """The verdict, then each thing to know before trusting it."""
    return _FINDINGS[type(study).__name__](study)


def _number(value: float, form: str = ".3f") -> str:
    return "-" if value is None or math.isnan(value) else format(value, form)


def _risk(value: float) -> str:
    return "-" if math.isnan(value) else probability(value)


def _beside(value: float, scale: float) -> str:
    """To the place to which an estimate with the standard error `scale` is rounded."""
    shown = "-" if math.isnan(value) else rounded(value, scale)[0]
    return shown.removeprefix("-") if set(shown) == set("-0.") or shown == "-0" else shown


def _with_error(estimate: float, stderr: float) -> str:
    value, error = rounded(estimate, stderr) if not math.isnan(estimate) else ("", "-")
    return value if error == "-" else f"{value} ({error})"


def _grouped(reasons: Iterable[tuple[str, str]]) -> list[str]:
    """One sentence for all the names that share a reason."""
    names: dict[str, list[str]] = {}
    for name, reason in reasons:
        names.setdefault(reason, []).append(name)
    return [f"{listing(group, 6)}: {reason}" for reason, group in names.items() if reason]


def _selection_findings(selection: Any) -> list[str]:
    released, tests = [label(candidate) for candidate in selection.released], selection.tests
    verdict = f"Released {', then '.join(released)}." if released else "Nothing is released."
    if selection._limit is not None:
        verdict += f" No other candidate has a risk of {selection._limit:g} or less." if len(tests[-1]) else ""
    found = [verdict if selection.fit.converged else f"NOT CONVERGED. {verdict}"]
    for step in selection.history.itertuples():
        if step.note.startswith("ties"):
            tie = step.note.partition(";")[0]
            found.append(f"{label(step.released)} {tie}: the data cannot say which of them to release.")
    for k, table in enumerate(tests, 1):
        if failed := [label(candidate) for candidate in table.index[table.risk.isna()]]:
            found.append(f"In step {k}, {listing(failed)} could not be tested, and so was not ranked.")
    if outputs := correlated(selection.fit):
        found.append(
            f"The errors of {listing(outputs)} still follow each other, so the risks are too low and only rank the "
            "candidates. The model lacks something: see what fit.validate() suggests."
        )
    return found + [warning.message for warning in selection.fit.warnings]


def _selection(selection: Any) -> list[list[str]]:
    first, released = selection._steps[0].fit, [*selection.released, None]
    free = listing(record_of(first).free_names or ["nothing"], 30)
    opening = f"At the start the cost is {first.cost:.7g}, with {free} free."
    if type(first.method).__name__ == "OE":
        opening += " The cost is the sum of squares, and the reduction is that of -2 log L."
    rows = [["step", "candidate", "cost", "reduction", "dof", "risk", ""]]
    for k, (table, chosen) in enumerate(zip(selection.tests, released, strict=True), 1):
        for j, (candidate, cost, reduction, dof, risk, note) in enumerate(table.itertuples()):
            figures = [_number(cost, ".7g"), _number(reduction), str(dof), _risk(risk)]
            remark = "; ".join(filter(None, ["released" * (candidate == chosen), note]))
            rows.append([str(k) * (j == 0), label(candidate), *figures, remark])
    fit = selection.fit
    steps = columns(rows, ("candidate", "")) if len(rows) > 1 else []
    return [textwrap.wrap(opening, WIDTH), steps, text.summary(fit), columns(text.parameter_rows(fit))]


def _bootstrap_findings(result: Any) -> list[str]:
    good = len(result.samples)
    verdict = f"All {good:,} replicates converged." if good == result.n else f"{good:,} of {result.n:,} replicates"
    if good < result.n:
        verdict += f" converged, and {len(result.failures):,} FAILED." if result.failures else " are finished."
    return [verdict, *(warning.message for warning in result.warnings)]


def _bootstrap(result: Any) -> list[list[str]]:
    rows, units = [["parameter", "estimate", "bias", "std. error", "2.5 %", "97.5 %", "unit"]], result.fit.table.unit
    for name, estimate, bias, stderr, lower, upper in result.table.itertuples():
        value, error = rounded(estimate, stderr)
        rows.append([name, value, _beside(bias, stderr), error, *(_beside(v, stderr) for v in (lower, upper))])
        rows[-1].append(units[name])
    pairs = result.correlation.where(np.triu(np.abs(result.correlation) > 0.95, 1)).stack().dropna()
    strong = "; ".join(f"{a} and {b} ({value:.3f})" for (a, b), value in pairs.items())
    heading = [text.summary(result.fit)[0], f"{result.kind.capitalize()} bootstrap with seed {result.seed}"]
    return [heading, columns(rows), textwrap.wrap(f"Strongly correlated: {strong}.", WIDTH) if strong else []]


def _profile_findings(result: Any) -> list[str]:
    (lower, upper), name, (below, above) = result.interval(), result.name, result.interval().open
    low, high = (_beside(end, (upper - lower) / 4) for end in (lower, upper))
    verdicts = {
        (False, False): f"With 95 % confidence, {name} lies between {low} and {high}.",
        (True, False): f"OPEN-ENDED. With 95 % confidence {name} is below {high}, but the data set no lower limit.",
        (False, True): f"OPEN-ENDED. With 95 % confidence {name} is above {low}, but the data set no upper limit.",
        (True, True): f"OPEN-ENDED. The data set no limit on {name}: fix another parameter, or measure more.",
    }
    return [verdicts[below, above], *(warning.message for warning in result.warnings)]


def _profile(result: Any) -> list[list[str]]:
    rows, fit = [["level", "lower", "upper", "linearised lower", "linearised upper"]], result.fit
    for level in (0.68, 0.95, 0.99):
        interval, linear = result.interval(level), fit.intervals(level).loc[result.name]
        ends = [f"{end:.5g}" + " (open)" * is_open for end, is_open in zip(interval, interval.open, strict=True)]
        rows.append([f"{100 * level:.0f} %", *ends, *(_number(end, ".5g") for end in linear)])
    return [[text.summary(fit)[0], f"The estimate of {result.name} is {fit.params[result.name]:.5g}."], columns(rows)]


def _structures_findings(result: Any) -> list[str]:
    table, best = result.table, result.best
    by_bic, close = table.bic.idxmin(), table.index[table.aic < table.aic.min() + 2].drop(best)
    found = [f"{best} is best by AIC and by BIC." if by_bic == best else f"{best} is best by AIC, {by_bic} by BIC."]
    if len(close):
        found.append(f"{listing(close)}: within 2 of the best AIC, which is too close to call.")
    return found + _grouped((name, note and f"{note}, so its rank is in doubt.") for name, note in table.note.items())


def _structures(result: Any) -> list[list[str]]:
    rows = [["fit", "parameters", "log L", "AIC", "BIC", "weight", "against", "reduction", "dof", "risk"]]
    for r in result.table.itertuples():
        test = [r.against, _number(r.reduction), str(r.dof), _risk(r.risk)] if r.against else [""] * 4
        rows.append([r.Index, str(r.parameters), *map(_number, (r.loglik, r.aic, r.bic, r.weight)), *test])
    return [columns(rows, _LEFT)]


def _comparison_findings(result: Any) -> list[str]:
    table = result.table
    good = int(table.converged.sum())
    verdict = "Every method converged." if good == len(table) else f"{good} of {count(len(table), 'method')} converged."
    doubts = _grouped(table.note.items())
    if len({getattr(fit.method, "huber", None) for fit in result.fits.values()}) > 1:
        doubts.append("huber= changes the likelihood, so compare these fits by their predictions and not by AIC.")
    elif len(scores := table.aic[table.converged].dropna()) > 1:
        verdict += f" AIC is least for {listing(scores.index[scores < scores.min() + 0.05])}."
    return [verdict, *doubts]


def _comparison(result: Any) -> list[list[str]]:
    if not result.fits:
        return []
    table, params, stderr = result.table.loc[list(result.fits)], result.params, result.stderr
    rows = [["", *params]] + [[name, *map(_with_error, params.loc[name], stderr.loc[name])] for name in params.index]
    split = len(rows)
    for key, title in {"loglik": "log L", "aic": "AIC", "bic": "BIC"}.items():
        rows.append([title, *map(_number, table[key])])
    for key in table.columns.drop(["converged", "loglik", "aic", "bic", "seconds", "note"]):
        output, _, horizon = key.rpartition(".")
        rows.append([f"{output}, {horizon.replace('_', ' ')}", *(_number(value, ".4g") for value in table[key])])
    lines = columns([*rows, ["seconds", *(_number(value, ".2f") for value in table.seconds)]])
    fit, where = next(iter(result.fits.values())), "the validation data" if result.validated else "the fitted data"
    heading = f"{fit.model.name}: {count(fit.nobs, 'reading')} of {listing(fit.outputs)}. Estimates (standard errors):"
    scores = f"The fits, and the root-mean-square errors of their predictions on {where}:"
    return [[heading, *lines[:split]], [scores, lines[0], *lines[split:]]]


def _monte_carlo_findings(result: Any) -> list[str]:
    failed = sum(map(len, result.failures.values()))
    done = max(len(result.samples[method]) + len(failures) for method, failures in result.failures.items())
    found = [
        f"{count(done, 'simulated data set')}: " + (f"{failed:,} fits FAILED." if failed else "every fit converged.")
    ]
    if done < result.n:
        found.append(f"{result.n - done:,} more have not been run. Run the study again to resume.")
    for method, failures in result.failures.items():
        if failures:
            found.append(f"{method} failed on {len(failures):,}, which its figures leave out. {_commonest(failures)}")
        size = len(result.samples[method])
        if size < 10 or not result.samples[method].shape[1]:
            continue
        table = result.table.loc[method]
        # Three standard errors of the simulation itself, so that chance alone seldom raises a doubt.
        if names := table.index[table.bias.abs() > table["std"] * (0.25 + 3 / math.sqrt(size))].tolist():
            found.append(f"{method} is biased in {listing(names)}.")
        if names := table.index[table.coverage < 0.93 - 3 * np.sqrt(0.0475 / table.intervals.clip(1))].tolist():
            found.append(f"The 95 % intervals of {method} miss {listing(names)} too often.")
    return found


def _commonest(failures: dict[int, str]) -> str:
    return pd.Series(failures).mode()[0]


def _monte_carlo(result: Any) -> list[list[str]]:
    rows, last = [["method", "parameter", "truth", "mean", "bias", "std", "std. error", "coverage", ""]], None
    for (method, name), r in result.table.iterrows():
        size, std = len(result.samples[method]), r["std"]
        if size:
            figures = [_beside(value, std) for value in (r["mean"], r.bias, std, r.stderr)]
            remark = f"of {r.intervals:.0f} intervals" if 0 < r.intervals < size else ""
            rows.append([method * (method != last), name, _number(r.truth, ".5g"), *figures])
            rows[-1] += [_number(r.coverage, ".1%"), remark]
            last = method
    times = ", ".join(f"{method} {seconds:.2g}" for method, seconds in result.seconds.dropna().items())
    heading = [f"{result._model}, with seed {result.seed}. Median seconds for a fit: {times or 'none'}."]
    return [heading, columns(rows, ("parameter", "")) if len(rows) > 1 else []]


def _batch_findings(result: Any) -> list[str]:
    table = result.table
    counts = table.status.value_counts()
    good = int(counts.get("converged", 0) + counts.get("warning", 0))
    verdict = f"{good:,} of {count(len(table), 'data set')} converged"
    verdict += f", {counts['warning']:,} with warnings." if "warning" in counts else "."
    order = table.sort_values("status", kind="stable")  # failures sort before warnings
    reasons = _grouped(order.reason.items())
    more = [f"{len(reasons) - 20:,} more reasons are in the table."] * (len(reasons) > 20)
    return [verdict + (f" {counts['failed']:,} FAILED." if "failed" in counts else ""), *reasons[:20], *more]


def _batch(result: Any) -> list[list[str]]:
    table, params, stderr = result.table.iloc[:_MOST_ROWS], result.params, result.stderr
    rows = [["data", "status", *params, "log L"]]
    for name, status, loglik in zip(table.index, table.status, table.loglik, strict=True):
        figures = map(_with_error, params.loc[name], stderr.loc[name])
        rows.append([name, status, *figures, "" if math.isnan(loglik) else f"{loglik:.3f}"])
    more = [f"... and {len(params) - len(table):,} more rows. For all of them, give out= (--out) a .csv file."]
    return [
        [f"{result._title}. Estimates (standard errors):", *columns(rows, _LEFT), *more * (len(params) > len(table))]
    ]


_FINDINGS: dict[str, Callable[[Any], list[str]]] = {
    "Selection": _selection_findings,
    "Bootstrap": _bootstrap_findings,
    "Profile": _profile_findings,
    "Structures": _structures_findings,
    "Comparison": _comparison_findings,
    "MonteCarlo": _monte_carlo_findings,
    "Batch": _batch_findings,
}
_BODIES: dict[str, Callable[[Any], list[list[str]]]] = {
    "Selection": _selection,
    "Bootstrap": _bootstrap,
    "Profile": _profile,
    "Structures": _structures,
    "Comparison": _comparison,
    "MonteCarlo": _monte_carlo,
    "Batch": _batch,
}
