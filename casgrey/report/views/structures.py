"""Comparison of models: its verdict, tables and plots."""

from typing import TYPE_CHECKING

from casgrey.errors import listing
from casgrey.report.blocks import Verdict
from casgrey.report.drawing import Panel, Sheet
from casgrey.report.panels import paired_bars
from casgrey.report.text import columns, grouped, number, risk_text
from casgrey.report.view import of_study
from casgrey.studies.structures import Structures

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def verdict(result: Structures) -> Verdict:
    table, best = result.table, result.best
    by_bic, close = table.bic.idxmin(), table.index[table.aic < table.aic.min() + 2].drop(best)
    found = [f"{best} is best by AIC and by BIC." if by_bic == best else f"{best} is best by AIC, {by_bic} by BIC."]
    if len(close):
        found.append(f"{listing(close)}: within 2 of the best AIC, which is too close to call.")
    if table.note[best]:
        found[0] += " But see the note on it."
    doubts = grouped((name, note and f"{note}, so its rank is in doubt.") for name, note in table.note.items())
    return Verdict.of(found[0], [*found[1:], *doubts])


def tables(result: Structures) -> list[list[str]]:
    rows = [["fit", "parameters", "log L", "AIC", "BIC", "weight", "against", "reduction", "dof", "risk"]]
    for r in result.table.itertuples():
        test = [r.against, number(r.reduction), str(r.dof), risk_text(r.risk)] if r.against else [""] * 4
        rows.append([r.Index, str(r.parameters), *map(number, (r.loglik, r.aic, r.bic, r.weight)), *test])
    return [columns(rows, ("against",))]


def sheet(study: Structures) -> Sheet:
    scores = study.table[["aic", "bic"]].rename(columns=str.upper)

    def draw(ax: "Axes") -> None:
        paired_bars(ax, scores - scores.min())
        ax.set_xlabel("above the least")

    return Sheet([[Panel(draw, 1.2 + 0.4 * len(scores))]])


CAPTION = "Information criteria", "Less is better. Below 2 is too close to call."
VIEW = of_study("Comparison of models", verdict, tables, sheet, CAPTION)
