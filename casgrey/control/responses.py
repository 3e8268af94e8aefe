"""The responses of dx/dt = A x + B u, y = C x + D u, in which each input acts after its dead time."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

_ZERO_POLE = 1e-11  # of the fastest: a pole so slow is an integrator's, but for rounding
_CANCELLED = 1e-10  # of its terms: a gain so small is zero, but for rounding
_SETTLING = 6  # time constants, after which a step response is within 0.3 % of its end
_POINTS, _MOST_POINTS, _IN_A_CYCLE = 400, 4000, 20


class StateSpace(NamedTuple):
    """Several columns of B and D may belong to one input, at different `dead_times`. `sources` says to which."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    dead_times: np.ndarray
    sources: np.ndarray

    def summed(self, by_column: np.ndarray) -> np.ndarray:
        """(..., columns) as (..., inputs)."""
        inputs = [by_column[..., self.sources == j].sum(axis=-1) for j in np.unique(self.sources)]
        return np.stack(inputs, axis=-1) if inputs else by_column


def poles(A: np.ndarray) -> np.ndarray:
    """From the slowest to the fastest. NaN if A is not finite."""
    if not np.isfinite(A).all():
        return np.full(len(A), np.nan)
    found = np.linalg.eigvals(A)
    rounding = _ZERO_POLE * np.abs(found).max(initial=0)
    found = found - np.where(np.abs(found.real) <= rounding, found.real, 0)
    return found[np.lexsort((-found.imag, np.abs(found.imag), np.abs(found.real)))]


def matched(moved: np.ndarray, poles: np.ndarray) -> np.ndarray:
    """The `moved` poles in the order of the `poles` that they came from. One that moves far may pass the others."""
    from scipy.optimize import linear_sum_assignment

    distances = np.abs(poles[:, None] - moved) / (np.abs(poles[:, None]) + np.abs(moved) + 1e-300)
    return moved[linear_sum_assignment(np.sqrt(np.nan_to_num(distances)))[1]]


def time_constants(poles: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.where(poles.real == 0, np.inf, -1 / poles.real)


def step(system: StateSpace, times: np.ndarray) -> np.ndarray:
    """(times, outputs, inputs), after a unit step at time zero."""
    nx, found = len(system.A), np.zeros((len(times), *system.D.shape))
    for dead_time in np.unique(system.dead_times):
        chosen = system.dead_times == dead_time
        block = np.pad(np.hstack([system.A, system.B[:, chosen]]), ((0, chosen.sum()), (0, 0)))
        block, (scale, _) = linalg.matrix_balance(block, permute=False, separate=True)
        for k in np.flatnonzero(times >= dead_time):
            x = (scale[:, None] * linalg.expm(block * (times[k] - dead_time)) / scale)[:nx, nx:]
            found[k][:, chosen] = system.C @ x + system.D[:, chosen]
    return system.summed(found)


def frequency_response(system: StateSpace, frequencies: np.ndarray) -> np.ndarray:
    """(frequencies, outputs, inputs), complex. The frequencies are in radians per unit of time."""
    found = np.full((len(frequencies), *system.D.shape), np.nan, dtype=complex)
    for k, s in enumerate(1j * frequencies):
        try:
            x = np.linalg.solve(s * np.eye(len(system.A)) - system.A, system.B)
        except np.linalg.LinAlgError:  # exactly on a pole
            continue
        found[k] = (system.C @ x + system.D) * np.exp(-s * system.dead_times)
    return system.summed(found)


def gains(system: StateSpace) -> np.ndarray:
    """(outputs, inputs): the transfer function at zero frequency. Infinite where an integrator is in the path."""
    rates = np.abs(poles(system.A))
    if rates.all():
        x = np.linalg.solve(-system.A, system.B)
        found, terms = system.summed(system.C @ x + system.D), system.summed(abs(system.C) @ abs(x) + abs(system.D))
        return np.where(np.abs(found) < _CANCELLED * terms, 0.0, found)
    # Far below the other poles, only a path through an integrator still grows as the frequency falls.
    low = 1e-5 * rates[rates > 0].min(initial=1.0 if not rates.any() else np.inf)
    first, second = (
        system.summed(system.C @ np.linalg.solve(s * np.eye(len(rates)) - system.A, system.B) + system.D)
        for s in (2 * low, low)
    )
    return np.where(np.abs(second) > 1.5 * np.abs(first), np.copysign(np.inf, second), 2 * second - first)


def usual_times(system: StateSpace, duration: float) -> np.ndarray:
    """Long enough for the slowest mode to settle, or for an unstable one to show. Without either, the `duration`."""
    found = poles(system.A)
    lasting = time_constants(found)
    decaying = lasting[(lasting > 0) & (lasting < np.inf)]
    end = _SETTLING * decaying.max() if len(decaying) else duration
    if (lasting < 0).any():
        end = min(end, -_SETTLING / 2 * lasting[lasting < 0].max())
    end += system.dead_times.max(initial=0)
    cycles = end * np.abs(found.imag[np.abs(lasting) > end / 50]).max(initial=0) / (2 * np.pi)
    even = np.linspace(0, end, int(np.clip(_IN_A_CYCLE * cycles, _POINTS, _MOST_POINTS)))
    early = [delay + even[1] * np.geomspace(1e-3, 3, 20) for delay in np.unique(system.dead_times)]  # for fast modes
    return np.unique(np.concatenate([even, system.dead_times, *early]))


def usual_frequencies(system: StateSpace, duration: float) -> np.ndarray:
    """From well below the slowest pole to well above the fastest, with more of them at each resonance."""
    found = poles(system.A)
    rates = np.append(np.abs(found[found != 0]), 1 / system.dead_times[system.dead_times > 0])
    rates = rates if len(rates) else np.array([2 * np.pi / duration])
    peaks = [
        pole.imag + abs(pole.real) * np.linspace(-3, 3, 13) for pole in found if pole.imag > 4 * abs(pole.real) > 0
    ]
    return np.unique(np.concatenate([np.geomspace(rates.min() / 30, rates.max() * 30, _POINTS), *peaks]))
