"""A model improved step by step: its verdict, history and plots."""

import textwrap
from typing import TYPE_CHECKING

from casgrey.advice import worded
from casgrey.estimation.record import record_of
from casgrey.report import drawing, equations
from casgrey.report.blocks import Section, Verdict, of_lines
from casgrey.report.drawing import MODEL, SECOND, Panel, Sheet
from casgrey.report.text import WIDTH, columns, count, number, risk_text
from casgrey.report.view import of_study
from casgrey.report.views import fit as fit_view
from casgrey.report.views import suggestions
from casgrey.studies.suggestions.improvement import Improvement

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def verdict(study: Improvement) -> Verdict:
    actions, fit, points = study.history.action, study.fit, []
    added, dropped = int((actions == "add").sum()), int((actions == "drop").sum())
    made = f"Made {count(added, 'change')}" + f", and dropped {dropped} again" * bool(dropped)
    sentence = f"{made if added else 'Nothing is changed'}. {worded(study._ending)}"
    for change, found in zip(study.history.change[actions == "add"], study.suggestions, strict=False):
        table = found.table
        group = table.group[table.change == change].iloc[0]
        if alike := table.change[(table.group == group) & (table.change != change)].tolist():
            points.append(f"The data cannot tell {change} from: {'; '.join(alike[:3])}.")
    if added > 1:
        points.append(
            "Each change was the best of many, so the standard errors are too small. Keep those that make sense."
        )
    if study.suggestions and (drift := study.suggestions[-1].drift) is not None:
        points.append(suggestions.drift_text(drift))
    points += [note for found in study.suggestions[:1] for note in found._notes if found._plain["repaired"]][:1]
    sentence = sentence if fit.converged else f"NOT CONVERGED. {sentence}"
    return Verdict.of(sentence, [*points, *map(str, fit.warnings)], bad=not fit.converged)


def tables(study: Improvement) -> list[list[str]]:
    rows = [["step", "change", "reduction", "risk", "log L", "held out"]]
    for step in study.history.itertuples():
        change = {"start": "the given model", "add": step.change, "drop": f"dropped: {step.change}"}[step.action]
        figures = [
            number(step.reduction, ".1f"),
            risk_text(step.risk),
            *(number(x, ".1f") for x in (step.loglik, step.held_out)),
        ]
        rows.append([str(step.Index), change, *figures])
    key = '"Held out" is the log-likelihood of readings that were left out of a fit, and then predicted by it.'
    fit = study.fit
    return [
        columns(rows, ("change",)),
        textwrap.wrap(key, WIDTH),
        fit_view.summary(fit),
        columns(fit_view.parameter_rows(fit)),
    ]


def sheet(study: Improvement) -> Sheet:
    history = study.history
    signs = {"start": "at the start", "add": "+ ", "drop": "- "}

    def draw(ax: "Axes") -> None:
        for column, label, colour in (("loglik", "fitted", MODEL), ("held_out", "held out", SECOND)):
            ax.plot(history[column] - history[column].iloc[0], history.index, "o-", color=colour, label=label)
        ax.set_yticks(
            history.index, [drawing.literal(signs[step.action] + step.change, 44) for step in history.itertuples()]
        )
        ax.set(xlabel="gain in log L", ylim=(len(history) - 0.5, -0.5))
        drawing.legend(ax)

    return Sheet([[Panel(draw, 1.3 + 0.35 * len(history))]], wide=True)


def more(study: Improvement) -> list[Section]:
    rounds = [
        block
        for k, found in enumerate(study.suggestions, 1)
        for block in [f"Round {k}", *of_lines(suggestions.ranking(found))]
    ]
    drift = study.suggestions[-1].drift if study.suggestions else None
    written = Section("Equations", equations.blocks(record_of(study.fit).setup.system, study.fit.values))
    sections = [written, fit_view.readings(study.fit), *suggestions.drift_sections(drift)]
    sections.append(Section("What each round tried", rounds))
    return [section for section in sections if section.blocks]


CAPTION = "The path", "A change is worth keeping where the readings that were held out gain too."
VIEW = of_study("Improvement", verdict, tables, sheet, CAPTION, more)
