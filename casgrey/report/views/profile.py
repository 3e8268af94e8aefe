"""Profile likelihood: its verdict, tables and plots."""

from typing import TYPE_CHECKING

import numpy as np

from casgrey.report import drawing
from casgrey.report.blocks import Verdict
from casgrey.report.drawing import FAINT, MODEL, SECOND, Z95, Panel, Sheet
from casgrey.report.panels import value_axis
from casgrey.report.text import beside, columns, number
from casgrey.report.view import of_study
from casgrey.report.views import fit as fit_view
from casgrey.studies.profile import Profile

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def verdict(result: Profile) -> Verdict:
    (lower, upper), name, (below, above) = result.interval(), result.name, result.interval().open
    low, high = (beside(end, (upper - lower) / 4) for end in (lower, upper))
    verdicts = {
        (False, False): f"With 95 % confidence, {name} lies between {low} and {high}.",
        (True, False): f"OPEN-ENDED. With 95 % confidence {name} is below {high}, but the data set no lower limit.",
        (False, True): f"OPEN-ENDED. With 95 % confidence {name} is above {low}, but the data set no upper limit.",
        (True, True): f"OPEN-ENDED. The data set no limit on {name}: fix another parameter, or measure more.",
    }
    return Verdict.of(verdicts[below, above], [*map(str, result.warnings)], doubtful=below or above)


def tables(result: Profile) -> list[list[str]]:
    rows, fit = [["level", "lower", "upper", "linearised lower", "linearised upper"]], result.fit
    for level in (0.68, 0.95, 0.99):
        interval, linear = result.interval(level), result._linearised(level)
        ends = [f"{end:.5g}" + " (open)" * is_open for end, is_open in zip(interval, interval.open, strict=True)]
        rows.append([f"{100 * level:.0f} %", *ends, *(number(end, ".5g") for end in linear)])
    return [
        [fit_view.summary(fit)[0], f"The estimate of {result.name} is {result._estimate:.5g}."],
        columns(rows),
    ]


def sheet(study: Profile) -> Sheet:
    name, deviance = study.name, study.frame.iloc[:, 0].sort_index()

    def draw(ax: "Axes") -> None:
        x, estimate, stderr = deviance.index.to_numpy(dtype=float), study._estimate, study._stderr
        value_axis(ax, name, {name: study._unit})
        ax.plot(x, deviance.to_numpy(), "o-", color=MODEL, markersize=3, label="profile")
        fine = np.linspace(x[0], x[-1], 300)
        if x[0] > 0 and x[-1] > 100 * x[0]:
            ax.set_xscale("log")
            fine = np.geomspace(x[0], x[-1], 300)
        elif stderr > 0 and np.ptp(x) > 200 * stderr:
            ax.set_xscale("asinh", linear_width=abs(estimate) + stderr)
        if stderr > 0:
            fine = np.union1d(fine, np.clip(estimate + stderr * np.linspace(-4, 4, 81), x[0], x[-1]))
            drawing.line(ax, fine, ((fine - estimate) / stderr) ** 2, color=SECOND, label="linearised", zorder=1.5)
        ax.axhline(Z95**2, color=FAINT, linestyle="--", linewidth=1, label="95 % limit")
        ax.set(ylabel="rise in -2 log L", ylim=(-0.2, 8))
        drawing.legend(ax, columns=3)

    return Sheet([[Panel(draw, 3.2)]])


CAPTION = "The profile", "The 95 % interval holds the values below the dashed line."
VIEW = of_study("Profile likelihood", verdict, tables, sheet, CAPTION)
