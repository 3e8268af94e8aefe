"""A fit applied to experiments, its own or new ones: where each starts from, and the predictor of its states."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import casadi as ca
import numpy as np

from casgrey.data import signals
from casgrey.dynamics.experiment import Experiment
from casgrey.dynamics.parameters import Parameters
from casgrey.errors import DataError, ModelError, listing
from casgrey.estimation import guesses
from casgrey.estimation.predictor import Predictor
from casgrey.estimation.record import record_of
from casgrey.model.graph import mentioned
from casgrey.model.system import System
from casgrey.validation.alignment import joined, likeness, placed
from casgrey.validation.predictors import Shiftable, fitted_predictors, new_predictor, problem_for

if TYPE_CHECKING:
    from casgrey.estimation.result import Fit

_MOST_ROWS = 5000  # from which an initial state is estimated
_ASTRAY = 5.0  # standard deviations, beyond which new readings do not carry on from the fitted ones
_OVERRULED = 0.001  # the p at which new readings overrule a start that the user fixed


class Record(NamedTuple):
    """The predictor's samples from `first` on are those asked for; any before are fitted data that leads up to them."""

    name: str
    predictor: Predictor
    first: int
    initial: str  # how the initial state was found
    shifted: Shiftable
    source: int  # the fitted experiment whose parameters it has
    is_fitted: bool = False  # whether it is that experiment itself
    # The numbers of the system's parameters that it has instead from the user, and from its own readings.
    given: tuple[int, ...] = ()
    estimated: tuple[int, ...] = ()


class _Start(NamedTuple):
    """The parameters `p` of a separate experiment, and `how` they came. The rest is as in Record."""

    p: np.ndarray
    how: str
    given: tuple[int, ...]
    estimated: tuple[int, ...] = ()


def records(fit: "Fit", data: Any, initial: Any) -> list[Record]:
    if not (initial in ("auto", "estimate", "fitted") if isinstance(initial, str) else hasattr(initial, "items")):
        raise ModelError(
            f"initial must be 'auto', 'estimate', 'fitted' or values of states, as in {{'T': 20}}, not {initial!r}."
        )
    setup = record_of(fit).setup
    if data is None and isinstance(initial, str) and initial != "estimate":
        return [
            Record(experiment.name, shifted(0.0), 0, "The initial state is the fitted one.", shifted, k, True)
            for k, (experiment, shifted) in enumerate(zip(setup.experiments, fitted_predictors(fit), strict=True))
        ]
    news = setup.experiments if data is None else placed(setup, data)
    keyed, paired = data is None or signals.is_keyed(data), len(news) == len(setup.experiments)
    return [_record(fit, new, initial, keyed or new.data.name is not None, paired) for new in news]


def _record(fit: "Fit", new: Experiment, initial: Any, named: bool, paired: bool) -> Record:
    setup, automatic = record_of(fit).setup, isinstance(initial, str) and initial == "auto"
    fitted = record_of(fit).solution.values[setup.parameters.slots]
    like = [likeness(old, new, named, paired) for old in setup.experiments]
    order, blind = sorted(range(len(fitted)), key=like.__getitem__, reverse=True), np.isnan(new.y).all()
    for k in order if automatic else []:
        old = setup.experiments[k]
        if (together := joined(old, new)) is None:
            continue
        rivals = (j for j in order if j != k and like[j] == like[k] and joined(setup.experiments[j], new))
        if blind and any(together[1] or not np.array_equal(fitted[j], fitted[k], equal_nan=True) for j in rivals):
            warnings.warn(
                f"The new data has no readings to tell which of the fitted experiments it is, so '{old.name}' was "
                f"taken. Choose one by its name, as in {{'{old.name}': data}}, or give the state with initial=.",
                stacklevel=2,
            )
        shifted, first = new_predictor(fit, together[0], fitted[k]), together[1]
        predictor = shifted(0.0)
        which = f" of '{old.name}'" if len(fitted) > 1 else ""
        if not first:
            return Record(new.name, predictor, 0, f"The initial state is the fitted one{which}.", shifted, k)
        if new.times[0] <= old.times[-1] or _carries_on(predictor, first):
            how = f"The state carries on from the fitted data{which}, up to t = {old.times[first - 1]:.10g}."
            return Record(new.name, predictor, first, how, shifted, k)
    if automatic and blind and setup.system.nx and new.data.t0 > (old := setup.experiments[order[0]]).times[-1]:
        warnings.warn(
            f"The new data begins at t = {new.data.t0:.10g}, after a break from the fitted data, which ends at "
            f"{old.times[-1]:.10g}. Having no readings, it starts afresh from the state fitted for t = "
            f"{old.data.t0:.10g}. To carry on, supply the inputs in between. Or give initial=, as values or 'fitted'.",
            stacklevel=2,
        )
    if (
        automatic
        and blind
        and setup.system.nx
        and new.data.t0 < (old := setup.experiments[order[0]]).data.t0 <= new.times[-1]
    ):
        warnings.warn(
            f"The new data begins at t = {new.data.t0:.10g}, but the fitted initial state holds at t = "
            f"{old.data.t0:.10g}. Having no readings, it starts from that state all the same, which shifts the curve. "
            "Begin where the fitted data does, or give initial=, as values or 'fitted'.",
            stacklevel=2,
        )
    if not any(like[order[0]]) and (differing := _fixed_differently(fit, initial)):
        warnings.warn(
            f"{listing(differing)} was fixed at different values in the fitted experiments, and the new data takes "
            f"that of '{setup.experiments[order[0]].name}'. Choose an experiment by its name, as in "
            f"{{'{setup.experiments[-1].name}': data}}, or give the value in initial=.",
            stacklevel=2,
        )
    start = _start(fit, new, order[0], initial)
    shifted = new_predictor(fit, new, start.p)
    return Record(new.name, shifted(0.0), 0, start.how, shifted, order[0], False, start.given, start.estimated)


def _fixed_differently(fit: "Fit", initial: Any) -> list[str]:
    """The parameters that no reading will settle, and that are not the same in all fitted experiments."""
    setup, solution = record_of(fit).setup, record_of(fit).solution
    slots, given = setup.parameters.slots, [] if isinstance(initial, str) else list(initial.keys())
    differing = ~solution.free[slots].any(axis=0) & (np.ptp(solution.values[slots], axis=0) > 0)
    names = [setup.parameters.bases[i] for i in slots[0, differing]]
    return [name for name in names if name not in given and name.removesuffix(".start") not in given]


def _carries_on(predictor: Predictor, first: int) -> bool:
    rows = slice(first, first + 1)
    means, variances = predictor.variables(predictor.system.outputs, predictor.predicted(1)[rows], rows, noisy=True)
    return not (np.abs(predictor.experiment.y[rows] - means) > _ASTRAY * np.sqrt(variances)).any()


def _start(fit: "Fit", new: Experiment, k: int, initial: Any) -> _Start:
    """The parameters for a separate experiment, beginning from those of the fitted experiment k."""
    system, slots = record_of(fit).setup.system, record_of(fit).setup.parameters.slots[k]
    table, p, free = (
        Parameters(system, [new.name]),
        record_of(fit).solution.values[slots],
        record_of(fit).solution.free[slots],
    )
    starts, sentences = shape_only_the_start(system), []
    own = np.array([parameter.per_experiment for parameter in system.parameters], dtype=bool)
    given = np.zeros(len(p), dtype=bool)
    if not isinstance(initial, str):
        given = table.assign(p, _named_as_parameters(system, initial), "initial")
        if others := table.named(given & ~starts & ~own):
            raise ModelError(f"initial= sets initial states, and {listing(others)} is none. Leave it out.")
        sentences += [f"{listing(table.named(given))}: as given."] * bool(given.any())
    open_ = (starts | (own & free)) & ~given & (table.lower < table.upper)
    mode = initial if isinstance(initial, str) else "auto"
    if mode == "estimate" and np.isnan(new.y).all():
        raise DataError(
            f"The initial state cannot be estimated, as the data has no reading of {listing(system.outputs)}. "
            "Give it with initial={'NAME': VALUE}, or use initial='fitted'."
        )
    if mode == "fitted" or np.isnan(new.y).all() or not open_.any():
        source = (
            f" of '{record_of(fit).setup.experiments[k].name}'" if len(record_of(fit).setup.experiments) > 1 else ""
        )
        if not given.any():
            return _Start(p, f"The initial state is the fitted one{source}.", ())
        sentences += [f"The rest of the initial state is the fitted one{source}."] * bool(open_.any())
        return _Start(p, " ".join(sentences), _numbers(given))
    end = int(np.argmax(~np.isnan(new.y).all(axis=1))) + _MOST_ROWS
    head = replace(new, times=new.times[:end], u=new.u[:end], y=new.y[:end])
    p, estimated = _estimate(fit, head, p, open_ if mode == "estimate" else open_ & free, open_)
    if estimated.any():
        found = listing(f"{table.names[i]} = {p[i]:.5g}" for i in np.flatnonzero(estimated))
        rows = "the new readings" if end >= len(new.times) else f"the first {end:,} rows"
        sentences.append(f"The initial state was estimated from {rows}, with all else held: {found}.")
    if kept := table.named(open_ & ~estimated):
        sentences.append(f"{listing(kept)}: as fixed in the fit, which the new readings bear out.")
    return _Start(p, " ".join(sentences), _numbers(given), _numbers(estimated))


def _numbers(mask: np.ndarray) -> tuple[int, ...]:
    return tuple(np.flatnonzero(mask).tolist())


def _named_as_parameters(system: System, initial: Mapping[str, float]) -> dict[str, float]:
    known, names = {parameter.name for parameter in system.parameters}, set(initial.keys())
    if names >= set(system.states):  # a row of a prediction or a simulation, which has other columns too
        others = {*system.variables, *system.outputs, *system.inputs}
        others = {name + end for name in others for end in ("", ".std", ".lower", ".upper")}
        others -= {*system.states, *known}
        initial = {name: value for name, value in initial.items() if name not in others}
    if derived := [name for name in initial.keys() if name in system.states and f"{name}.start" not in known]:  # noqa: SIM118
        raise ModelError(
            f"The start of {listing(derived)} follows from the model's equations. In initial=, give the parameters "
            "that it depends on."
        )
    return {f"{name}.start" if name in system.states else name: value for name, value in initial.items()}


def shape_only_the_start(s: System) -> np.ndarray:
    start, later = mentioned(s.x0), mentioned(ca.veccat(s.f, s.G, s.h, s.S))
    keys = [parameter.expression.element_hash() for parameter in s.parameters]
    return np.array([key in start and key not in later for key in keys], dtype=bool)


def _estimate(
    fit: "Fit", new: Experiment, p: np.ndarray, free: np.ndarray, movable: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """p with the `free` ones fitted to `new`, or all the `movable` ones if the readings demand it; and which were."""
    from scipy.special import chdtri

    problem, values = problem_for(fit, new, p)
    padding = (0, len(values) - len(p))

    def best(chosen: np.ndarray) -> tuple[float, np.ndarray]:
        mask = np.pad(chosen, padding)
        candidates = guesses.from_data(problem.setup, values, mask)
        scores = np.nan_to_num([problem.value(candidate) for candidate in candidates], nan=np.inf)
        found = candidates[int(np.argmin(scores))]
        if chosen.any() and np.isfinite(problem.value(found)):
            found = problem.solve(guesses.complete(problem, found, mask)).values
        return np.nan_to_num(problem.value(found), nan=np.inf), found

    score, found = best(free)
    if extra := int((movable & ~free).sum()):
        wider_score, wider = best(movable)
        if 2 * (score - wider_score) > chdtri(extra, _OVERRULED):
            return wider[: len(p)], movable
    return found[: len(p)], free
