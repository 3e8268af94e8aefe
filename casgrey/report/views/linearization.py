"""A linearised model: its modes, gains and matrices, and its step, Bode and pole plots."""

import math
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from casgrey.control.linearization import Linearization
from casgrey.errors import ModelError, listing
from casgrey.estimation.record import record_of
from casgrey.report import drawing
from casgrey.report.blocks import Section, Verdict, time_unit
from casgrey.report.drawing import ALERT, FAINT, MODEL, Panel, Sheet, label, literal
from casgrey.report.text import columns, count, number, rounded, with_error
from casgrey.report.view import of_study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_SHOWN = 8  # rows and columns of a matrix that is printed
_MOST_MODES, _MOST_PAIRS = 20, 6
_MOST_TURNS = 2  # of the phase beyond that of the poles. A dead time would turn it without end.
_TICK, _MARGIN = 45, 8  # degrees: between the closest ticks of the phase, and beyond the outer ones
_NEAR_TICK = 0.05  # of a tick: a phase that passes one by so little needs no further one


def verdict(result: Linearization) -> Verdict:
    matrices, rates = result._matrices, result.poles.real
    name = result._fit.model.name
    where = f"{name}, linearised {matrices.point.words}," if matrices.varying else f"{name} is linear, and"
    if (rates > 0).any():
        how = f"is unstable, with {count(int((rates > 0).sum()), 'pole')} to the right of zero"
    elif (rates == 0).any():
        how = f"has {count(int((rates == 0).sum()), 'pole')} that neither decay nor grow"
        how = how.replace("decay nor grow", "decays nor grows") if (rates == 0).sum() == 1 else how
    else:
        how = "is stable" if len(rates) else "has no states"
    return Verdict.of(f"{where} {how}.", result.notes)


def tables(result: Linearization) -> list[list[str]]:
    blocks = [_mode_lines(result), _gain_lines(result)]
    if result._matrices.varying:
        units = record_of(result._fit).setup.system.quantities
        rows = [[name, f"{value:.6g}", units[name].unit] for name, value in result.point.items()]
        blocks.append(columns([["operating point", "value", "unit"], *rows]))
    large = []
    for key in "ABCD":
        matrix = getattr(result, key)
        if max(matrix.shape) > _MOST_SHOWN:
            large.append(key)
        elif matrix.size and (key != "D" or matrix.to_numpy().any()):
            blocks.append(_matrix_lines(key, matrix.map(lambda entry: f"{entry:z.5g}")))
    return [*blocks, [f"Too large to show here: {listing(large)}."] * bool(large)]


def _matrix_lines(title: str, cells: pd.DataFrame) -> list[str]:
    return columns([[title, *cells.columns], *([name, *row] for name, *row in cells.itertuples(name=None))])


def _mode_lines(result: Linearization) -> list[str]:
    """One row for a pair of complex poles."""
    rows = [["pole", "time constant", "std. error", "unit", "period", "damping", ""]]
    for (pole, lasting, stderr, period, damping), remark in zip(
        result.modes.itertuples(index=False), result._errors.remarks, strict=False
    ):
        if pole.imag >= 0:
            text = f"{pole.real:z.5g}" + (f" ± {pole.imag:.5g}i" if pole.imag else "")
            swings = [f"{period:.5g}", f"{damping:z.3f}"] if pole.imag else ["", ""]
            rows.append([text, *rounded(lasting, stderr), _unit(result), *swings, remark * math.isfinite(lasting)])
    more = [f"... and {len(rows) - 1 - _MOST_MODES} faster modes."] * (len(rows) - 1 > _MOST_MODES)
    return [*columns(rows[: _MOST_MODES + 1]), *more]


def _gain_lines(result: Linearization) -> list[str]:
    gains, errors, first = result.gains, result._errors, len(result.poles)
    cells = [
        f"{gain:g}" if math.isinf(gain) else f"{gain:.5g} ({remark})" if remark else with_error(gain, stderr)
        for gain, stderr, remark in zip(
            gains.to_numpy().flat, errors.stderr[first:], errors.remarks[first:], strict=True
        )
    ]
    table = pd.DataFrame(np.reshape(cells, gains.shape), gains.index, gains.columns).T
    delays = [
        f"{name} has a dead time of {number(time, '.5g')} {_unit(result)}".strip()
        for name, time in result.dead_times.items()
        if time
    ]
    lines = _matrix_lines("gain (std. error) from", table.add_prefix("to ")) if gains.size else []
    return lines + [f"{listing(delays)}."] * bool(delays)


def _unit(result: Linearization) -> str:
    return time_unit(record_of(result._fit).setup.experiments[0].data)


def sheet(result: Linearization, kind: str | None = None) -> Sheet:
    if kind not in (None, "step", "bode", "poles"):
        raise ModelError(f"kind must be 'step', 'bode' or 'poles', not {kind!r}.")
    if kind == "poles" or not result.gains.size:
        if kind in ("step", "bode"):
            raise ModelError(f"{result._fit.model.name} has no input to respond to. Plot kind='poles' instead.")
        return Sheet([[Panel(partial(_poles, result), 3.2)]])
    steps, response = result.step(), result.frequency_response()
    pairs = [pair for pair in response if response[pair].abs().max() > 0] or list(response)
    note = f"The first {_MOST_PAIRS} of {len(pairs)} responses." if len(pairs) > _MOST_PAIRS else ""
    stacks = []
    for pair in pairs[:_MOST_PAIRS]:
        if kind != "bode":
            stacks.append([Panel(partial(_step, result, steps[pair]), 2.6)])
        if kind != "step":
            stacks.append([Panel(partial(draw, result, response[pair]), 1.3) for draw in (_magnitude, _phase)])
    return Sheet(stacks, note=note, columns=2 if kind is None else None)


def _title(response: pd.Series) -> str:
    output, source = response.name
    return f"{literal(source, 16)} to {literal(output, 16)}"


def _step(result: Linearization, response: pd.Series, ax: "Axes") -> None:
    output, source = response.name
    unit = record_of(result._fit).setup.system.quantities[output].unit
    ax.axhline(0, color=FAINT, linewidth=0.6)
    if (result.poles.real <= 0).all() and math.isfinite(gain := result.gains.loc[output, source]):
        ax.axhline(gain, color=FAINT, linewidth=0.8, linestyle="--")
    ax.plot(response.index, response.to_numpy(), color=MODEL)
    ax.set(title=f"{_title(response)}: unit step", xlabel=label("time", _unit(result)), ylabel=label("change", unit))


def _magnitude(result: Linearization, response: pd.Series, ax: "Axes") -> None:
    size = response.abs().to_numpy()
    ax.plot(response.index, size, color=MODEL)
    ax.set(title=f"{_title(response)}: Bode plot", ylabel="gain", yscale="log" if np.nanmax(size) > 0 else "linear")
    _frequency_axis(result, ax)


def _phase(result: Linearization, response: pd.Series, ax: "Axes") -> None:
    from matplotlib.ticker import MultipleLocator

    response, longest = response.dropna(), result.dead_times.max()
    # The phase is unwrapped only as far as the frequencies lie close enough to follow a dead time.
    response = response[np.diff(response.index, prepend=0) * longest < 1]
    phase = np.degrees(np.unwrap(np.angle(response.to_numpy())))
    lowest_shown = phase[0] - 360 * _MOST_TURNS if longest else -np.inf
    shown = phase >= lowest_shown
    ax.plot(response.index[shown], phase[shown], color=MODEL)
    low, high = phase[shown].min(), phase[shown].max()
    half_turns = max((high - low) / 180, 1)
    ax.yaxis.set_major_locator(MultipleLocator(_TICK * 2 ** math.ceil(math.log2(half_turns))))
    bottom = _TICK * np.floor(low / _TICK + _NEAR_TICK)
    top = _TICK * np.ceil(high / _TICK - _NEAR_TICK)
    ax.set_ylim(bottom - _MARGIN, top + _MARGIN)
    ax.set_ylabel("phase [°]")
    _frequency_axis(result, ax)


def _frequency_axis(result: Linearization, ax: "Axes") -> None:
    ax.set(xscale="log", xlabel=f"frequency [rad/{_unit(result) or 'unit of time'}]")
    ax.grid(color=FAINT, alpha=0.25, linewidth=0.5)


def _poles(result: Linearization, ax: "Axes") -> None:
    poles = result.poles
    if not len(poles):
        drawing.say(ax, "The model has no states.")
        return
    ax.axhline(0, color=FAINT, linewidth=0.6)
    ax.axvline(0, color=FAINT, linewidth=0.6)
    ax.scatter(poles.real, poles.imag, marker="x", c=np.where(poles.real > 0, ALERT, MODEL), zorder=3)
    rates = np.abs(poles.real[poles.real != 0])
    if len(rates) and rates.max() > 100 * rates.min():
        ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(rates.min())))
    unit = _unit(result) and f"1/{_unit(result)}"
    ax.set(title="poles", xlabel=label("real part", unit), ylabel=label("imaginary part", unit))


def _more(result: Linearization) -> list[Section]:
    return [Section("Poles", [sheet(result, "poles")])] if result.gains.size else []


CAPTION = "Responses", "They hold for small changes around the operating point."
VIEW = of_study("Linearisation", verdict, tables, sheet, CAPTION, _more)
