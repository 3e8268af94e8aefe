"""A fitted model as a linear one, for small changes around an operating point."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np
import pandas as pd

from casgrey.control import responses
from casgrey.control.operating_point import OperatingPoint
from casgrey.control.responses import StateSpace
from casgrey.dynamics.channels import dead_times
from casgrey.errors import CasgreyError, ModelError, extra_needed, listing, suggestion
from casgrey.estimation.record import record_of
from casgrey.estimation.region import Errors, region_of
from casgrey.files import Place
from casgrey.model.graph import column, depends, rows
from casgrey.model.system import System

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from casgrey.estimation.result import Fit


@dataclass(frozen=True, eq=False, repr=False)
class Linearization:
    """dx/dt = A x + B u and y = C x + D u, for small changes from an operating point. Print it for its modes and gains.

    Attributes:
        A, B, C, D: DataFrames, whose rows and columns have the names of the states, inputs and outputs.
        dead_times: after which each column of B and D acts. An input that acts at several has a column for each.
        point: the states, inputs and outputs at the operating point.
        notes: what to know before trusting it.
    """

    A: pd.DataFrame
    B: pd.DataFrame
    C: pd.DataFrame
    D: pd.DataFrame
    dead_times: pd.Series
    point: pd.Series
    notes: list[str]
    _fit: "Fit"
    _matrices: "_Matrices"

    @property
    def poles(self) -> np.ndarray:
        """The eigenvalues of A, from the slowest to the fastest."""
        return responses.poles(self._system.A)

    @property
    def time_constants(self) -> np.ndarray:
        """-1 over each pole's real part. It is infinite for an integrator, and negative for a mode that grows."""
        return responses.time_constants(self.poles)

    @property
    def modes(self) -> pd.DataFrame:
        """For each `pole`: its `time_constant`, the `stderr` of that, and if it oscillates its `period` and `damping`.

        The standard error is NaN where the data cannot determine the time constant.
        """
        poles = self.poles
        swinging = np.where(poles.imag != 0, poles, np.nan)
        figures = {"pole": poles, "time_constant": self.time_constants, "stderr": self._errors.stderr[: len(poles)]}
        with np.errstate(all="ignore"):
            swings = {"period": 2 * np.pi / np.abs(np.where(poles.imag != 0, poles.imag, np.nan))}
            return pd.DataFrame(figures | swings | {"damping": -swinging.real / np.abs(swinging)})

    @property
    def gains(self) -> pd.DataFrame:
        """Of each output to each input, at zero frequency. It is infinite through an integrator."""
        return pd.DataFrame(responses.gains(self._system), self.C.index, self._matrices.inputs)

    def step(self, times: Any = None) -> pd.DataFrame:
        """The response to a unit step at time zero, at these `times`, with a column for each (output, input)."""
        times = responses.usual_times(self._system, self._duration) if times is None else _numbers(times, "times")
        return self._by_pair(responses.step(self._system, times), pd.Index(times, name="time"))

    def frequency_response(self, frequencies: Any = None) -> pd.DataFrame:
        """Complex, at these `frequencies` in radians per unit of time, with a column for each (output, input)."""
        usual = frequencies is None
        omega = (
            responses.usual_frequencies(self._system, self._duration) if usual else _numbers(frequencies, "frequencies")
        )
        return self._by_pair(responses.frequency_response(self._system, omega), pd.Index(omega, name="frequency"))

    def to_control(self, pade: int | None = None) -> Any:
        """python-control's StateSpace, with these names. In those of signals, "_" replaces ".", which it forbids.

        It has no dead time. For a model with one, `pade` is the order of the approximation that stands in for it.
        """
        try:
            import control
        except ImportError:
            raise CasgreyError(extra_needed("to_control", "control", "control")) from None
        system, states = self._system, list(self.A.index)
        if not (pade is None or (isinstance(pade, Integral) and 0 <= int(pade) <= 10)):
            raise ModelError(f"pade must be a whole number from 0 to 10, not {pade!r}.")
        if not len(system.sources):
            raise ModelError(f"{self._fit.model.name} has no input, and python-control needs one. Use the matrix A.")
        if system.dead_times.any() and pade is None:
            raise ModelError(
                f"{listing(self.dead_times.index[self.dead_times > 0])} acts after a dead time, which a StateSpace "
                "cannot hold. Approximate it with pade=3, or leave it out with pade=0."
            )
        delays = [
            control.ss(control.tf(*control.pade(time, (pade or 0) * int(time > 0)))) for time in system.dead_times
        ]
        spread = 1.0 * (system.sources[:, None] == np.unique(system.sources))
        whole = control.ss(*system[:4]) * control.append(*delays) * control.ss([], [], [], spread)
        added = [f"pade_{name}_{i + 1}" for name, one in zip(self.B, delays, strict=True) for i in range(one.nstates)]
        inputs, outputs = (
            [name.replace(".", "_") for name in names] for names in (self._matrices.inputs, self.C.index)
        )
        return control.ss(whole.A, whole.B, whole.C, whole.D, states=added + states, inputs=inputs, outputs=outputs)

    def plot(self, ax: Any = None, *, kind: str | None = None) -> "Figure":
        """Draw it with matplotlib, on the axes `ax` or in a new figure.

        `kind` is "step", "bode" or "poles". By default it shows the first two.
        """
        from casgrey.report.plots import plot

        return plot(self, ax, kind=kind)

    def save(self, path: Place) -> None:
        """Write the report, as one web page, to `path`, which ends in .html."""
        from casgrey.report.export import save_page

        save_page(self, path)

    @cached_property
    def _system(self) -> StateSpace:
        return self._matrices(record_of(self._fit).solution.values)

    @cached_property
    def _errors(self) -> Errors:
        """Of the time constants, and then of the gains."""
        poles = self.poles

        def figures(values: np.ndarray) -> np.ndarray:
            system = self._matrices(values)
            finite = all(np.isfinite(part).all() for part in system)
            gains = responses.gains(system) if finite else np.full(self.gains.size, np.nan)
            return np.append(responses.time_constants(responses.matched(responses.poles(system.A), poles)), gains)

        return region_of(record_of(self._fit)).errors(figures)

    @property
    def _duration(self) -> float:
        return record_of(self._fit).problem.duration

    def _by_pair(self, values: np.ndarray, index: pd.Index) -> pd.DataFrame:
        pairs = pd.MultiIndex.from_product([self.C.index, self._matrices.inputs], names=["output", "input"])
        return pd.DataFrame(values.reshape(len(index), len(pairs)), index, pairs)

    def _summary(self) -> dict[str, Any]:
        """What --json prints. The matrices are lists of rows."""
        names = {"states": list(self.A), "inputs": list(self.B), "outputs": list(self.C.index)}
        matrices = {key: getattr(self, key).to_numpy() for key in "ABCD"}
        figures = {key: getattr(self, key) for key in ("time_constants", "gains", "dead_times", "point", "notes")}
        return {**names, **matrices, "poles": np.column_stack([self.poles.real, self.poles.imag]), **figures}

    def _repr_html_(self) -> str:
        from casgrey.report.html import fragment

        return fragment(self)

    def __repr__(self) -> str:
        from casgrey.report.dispatch import printout

        return printout(self)


class _Matrices:
    """The state space at the `point`, as a function of all the parameters' values.

    Attributes:
        states, columns: the names of those of A and of B. Each column is an input at one dead time.
        varying: whether the matrices depend on the point at all.
    """

    def __init__(self, point: OperatingPoint, inputs: list[str], outputs: list[str]) -> None:
        self.point, self.inputs, s = point, inputs, point.system
        y = column([s.variables[name] for name in outputs])
        kept, self.states = _states(s, y)
        f = rows(s.f if s.events is None else s.f + s.events.jump, kept)  # a dose is a rate whose integral is given
        self.columns, self._sources, self._lags, chosen = [], [], [], []
        for k, name in enumerate(inputs):
            j = s.inputs.index(name)
            delayed = [(one.symbol, one.lag) for one in s.channels if one.delays_an_input and one.number == j]
            undelayed = s.u[j], -1
            used = [(u, lag) for u, lag in [undelayed, *delayed] if depends(column([f, y]), u)]
            used = used or [undelayed]  # an input without effect still gets its column
            for u, lag in used:
                self.columns.append(name if len(used) == 1 else u.name())
                self._sources.append(k)
                self._lags.append(lag)
                chosen.append(u)
        parts = [ca.densify(ca.jacobian(part, by)) for part in (f, y) for by in (rows(s.x, kept), column(chosen))]
        begun = column([one.symbol for one in s.channels if not one.delays_an_input])
        self.varying = depends(
            ca.substitute(ca.veccat(*parts), begun, ca.SX.ones(begun.shape)), column([s.x, s.u, s.t])
        )
        self._function, self._outputs = s.function("linearised", parts), s.function("outputs", [ca.densify(y)])

    def __call__(self, values: np.ndarray) -> StateSpace:
        point, p = self.point, values[self.point.slots]
        x = point.states(p) if self.varying else np.zeros(point.system.nx)
        A, B, C, D = (part.full() for part in self._function(x, point.u, point.t, p))
        lags = np.append(dead_times(point.system, p), 0.0)[self._lags]
        return StateSpace(A, B, C, D, lags, np.array(self._sources, dtype=int))

    def outputs(self, p: np.ndarray) -> np.ndarray:
        return self._outputs(self.point.states(p), self.point.u, self.point.t, p).full().ravel()


def _states(s: System, y: ca.SX) -> tuple[list[int], list[str]]:
    """The continuous entries of x, and their names.

    A delayed state has a copy, which runs on delayed inputs. So there, only those that the outputs y need are kept.
    """
    if not s.copies:
        return list(range(s.nc)), s.labels[: s.nc]
    needed = [i for i in range(s.nc) if depends(y, s.x[i])]
    for i in needed:  # which grows as it goes
        needed += [j for j in range(s.nc) if j not in needed and depends(s.f[i], s.x[j])]
    names: dict[int, str] = {}
    for i, name in enumerate(s.states):
        copies = [one.symbol.name() for one in s.copies if ca.is_equal(one.original, s.x[i])]
        group = [j for j in (i, *map(s.labels.index, copies)) if j in needed]
        names |= {j: name if len(group) == 1 else s.labels[j] for j in group}
    return list(names), list(names.values())


@np.errstate(all="ignore")
def linearize(fit: "Fit", at: Any, inputs: Any, outputs: Any, experiment: str | None) -> Linearization:
    """See `Fit.linearize`."""
    record = record_of(fit)
    record.setup.system.require_equations("linearize", "Simulate a small step of the input instead.")
    names = record.setup.parameters.experiments
    k = names.index(_chosen(None if experiment is None else str(experiment), names, names, "experiment")[0])
    point = OperatingPoint(record, k, at)
    s, p = point.system, record.solution.values[point.slots]
    inputs, outputs = _chosen(inputs, s.inputs, s.inputs, "input"), _chosen(outputs, fit.outputs, s.variables, "output")
    matrices = _Matrices(point, inputs, outputs)
    system, states = matrices(record.solution.values), matrices.states
    if not np.isfinite(jacobian := np.block([[system.A, system.B], [system.C, system.D]])).all():
        i, j = np.argwhere(~np.isfinite(jacobian))[0]
        what, by = [*(f"der({name})" for name in states), *outputs][i], [*states, *matrices.columns][j]
        raise ModelError(f"{what} has no derivative in {by} {point.words}. Choose another point with at=.")

    values = dict(zip(s.labels, point.states(p), strict=True)) | dict(zip(s.inputs, point.u, strict=False))
    values = {name: values[name] for name in (*s.states, *s.model._discretes, *s.inputs)}
    return Linearization(
        pd.DataFrame(system.A, states, states),
        pd.DataFrame(system.B, states, matrices.columns),
        pd.DataFrame(system.C, outputs, states),
        pd.DataFrame(system.D, outputs, matrices.columns),
        pd.Series(system.dead_times, matrices.columns, dtype=float, name="dead_time"),
        pd.Series(values | dict(zip(outputs, matrices.outputs(p), strict=True)), dtype=float, name="value"),
        _notes(fit, matrices, names[k] if experiment is None else None),
        fit,
        matrices,
    )


def _notes(fit: "Fit", matrices: _Matrices, assumed: str | None) -> list[str]:
    """`assumed` is the experiment, unless the user chose it."""
    point, s, table = matrices.point, matrices.point.system, record_of(fit).setup.parameters
    notes = [] if fit.converged else ["The fit did not converge, so do not trust these figures."]
    if matrices.varying and not point.is_at_rest:
        notes.append("The model is not at rest there, so the matrices hold only for a short while. Choose with at=.")
    if s.events is not None and not s.events.only_impulses:
        notes.append("It holds between events: discrete variables keep their values, and no state is reset.")
    own = rows(s.p, np.flatnonzero([table.owners[i] is not None for i in point.slots]).tolist())
    differs = matrices.varying or depends(column([s.f, *s.variables.values(), *(lag.time for lag in s.lags)]), own)
    if assumed is not None and len(table.experiments) > 1 and differs:
        notes.append(f"It is that of the experiment '{assumed}'. Choose another with experiment=.")
    return notes


def _chosen(asked: Any, usual: Sequence[str], known: Iterable[str], what: str) -> list[str]:
    if hasattr(asked, "items"):
        raise ModelError(f"{what}s= chooses by name, as in ['u']. Give values for the operating point in at=.")
    names = list(usual) if asked is None else [asked] if isinstance(asked, str) else list(dict.fromkeys(asked))
    for name in names:
        if name not in known:
            raise ModelError(f"There is no {what} '{name}' to linearise. {suggestion(name, known)}")
    return names


def _numbers(given: Any, what: str) -> np.ndarray:
    try:
        found = np.atleast_1d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        found = np.array([np.nan])
    if found.ndim > 1 or not np.isfinite(found).all():
        raise ModelError(f"{what} must be a list of finite numbers, not {given!r}.")
    return found
