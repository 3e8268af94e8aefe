"""The usual laws of physics, chemistry and biology, as terms in the signals whose values suit them."""

from collections.abc import Callable, Iterable, Iterator
from itertools import combinations, combinations_with_replacement, permutations, product
from typing import NamedTuple

import numpy as np

from casgrey.storage.notation import number
from casgrey.studies.suggestions.changes import New
from casgrey.studies.suggestions.survey import Signal

Namer = Callable[..., str]  # gives an unused name that is made of its arguments

_MOST_IN_CUBICS = 4  # signals, of which every product of three is tried
_LARGEST_EXPONENT = 10.0  # beyond it, exp(v) is no law but a spike at the largest v
_NEARLY_EMPTY = 0.02  # of a signal's largest value: one that comes so near zero may cross it in a refit
_CORNER = 0.005  # of a state's range: the width over which its threshold is rounded


class Term(NamedTuple):
    """`size` and `shapes` are as in Change. `uses` are the signals in it."""

    text: str
    size: float
    uses: tuple[Signal, ...] = ()
    shapes: tuple[New, ...] = ()


def functions(signal: Signal, is_own: bool, fresh: Namer) -> Iterator[Term]:
    """Of one signal: friction, the laws of flow and of reaction, saturation and thresholds.

    A signal `is_own` in the equation of its own state.
    """
    if signal.is_switch:
        return
    v, uses, largest, K = signal.text, (signal,), signal.largest, fresh("K", signal.name)
    if signal.changes_sign:
        yield Term(f"{v}*abs({v})", 3.6, uses)
        yield Term(f"tanh({v}/{number(0.02 * largest, 1)})", 4.2, uses)  # dry friction, with its jump rounded
        yield from _shaped(f"tanh({v}/{K})", 5.5, signal, K, [0.15 * largest, 0.5 * largest])
    yield from root(signal)
    yield from _saturating(signal, fresh)
    if signal.is_amount and not signal.is_far_from_zero:  # Hill's law
        yield from _shaped(f"{v}**2/({K}**2 + {v}**2)", 6, signal, K, np.multiply(largest, [0.03, 0.15, 0.5]))
    if signal.is_positive:
        yield from (Term(f"1/{v}", 4, uses), Term(f"log({v})", 4.1, uses), Term(f"{v}*log({v})", 4.6, uses))
    if signal.is_positive and signal.is_far_from_zero:
        yield Term(f"{v}**4", 4, uses)  # radiation
    elif is_own:
        yield from (Term(f"{v}**4", 5, uses), Term(f"{v}**5", 5.1, uses))
    if signal.may_be_angle:
        yield from (Term(f"sin({v})", 3.7, uses), Term(f"cos({v})", 3.8, uses), Term(f"sin({v})*cos({v})", 4.6, uses))
    for sign in ("-", ""):
        if largest < _LARGEST_EXPONENT and signal.unit in ("", "1"):
            yield Term(f"exp({sign}{v})", 4.3, uses)
        yield from _shaped(f"exp({sign}{signal.centred}/{K})", 5.8, signal, K, [0.25 * signal.range])
    yield from excesses(signal, fresh)
    width = fresh("w", signal.name)
    for level, direction in product(signal.levels(0.15, 0.5), (1, -1)):  # a smooth step, up or down
        shapes = New(K, level), New(width, float(number(direction * 0.08 * signal.range, 2)))
        yield Term(f"1/(1 + exp(({K} - {v})/{width}))", 6.4, uses, shapes)


def root(signal: Signal) -> Iterator[Term]:
    """Torricelli's law."""
    if signal.is_amount:
        may_empty = signal.values.min() <= _NEARLY_EMPTY * signal.largest
        yield Term(f"sqrt(max({signal.text}, 0))" if may_empty else f"sqrt({signal.text})", 3.6, (signal,))


def excesses(signal: Signal, fresh: Namer) -> Iterator[Term]:
    """Over a threshold. A state's corner is rounded, as a sharp one is an event, which slows every later fit."""
    v, K, corner = signal.text, fresh("K", signal.name), number(_CORNER * signal.range, 1)
    text = f"smooth_max({v} - {K}, 0, {corner})" if signal.role == "state" else f"max({v} - {K}, 0)"
    return _shaped(text, 5.6, signal, K, signal.levels(0.25, 0.5, 0.7, 0.85), positive=False)


def _saturating(signal: Signal, fresh: Namer) -> Iterator[Term]:
    """The law of Monod, of Michaelis and Menten, and of Holling."""
    if signal.is_amount and not signal.is_far_from_zero:
        v, K = signal.text, fresh("K", signal.name)
        yield from _shaped(f"{v}/({K} + {v})", 5, signal, K, np.multiply(signal.largest, [0.03, 0.15, 0.7]))


def _shaped(
    text: str, size: float, signal: Signal, name: str, values: Iterable[float], positive: bool = True
) -> Iterator[Term]:
    """One for each first guess of the parameter `name`."""
    return (Term(text, size, (signal,), (New(name, float(number(value, 4)), positive),)) for value in values)


def products(signals: list[Signal]) -> Iterator[Term]:
    """Of two signals, and of three where there are few. Of many, only the cubes."""
    few = len(signals) <= _MOST_IN_CUBICS
    cubics = combinations_with_replacement(signals, 3) if few else [(signal,) * 3 for signal in signals]
    for factors in [*combinations_with_replacement(signals, 2), *cubics]:
        powers = {signal: factors.count(signal) for signal in factors}
        if not any(signal.is_switch and power > 1 for signal, power in powers.items()):
            for form in ("text", "centred"):
                text = "*".join(getattr(one, form) + f"**{power}" * (power > 1) for one, power in powers.items())
                yield Term(text, 1 + len(factors) + 0.5 * ("(" in text), factors)


def pairs(signals: list[Signal], own: Signal, fresh: Namer) -> Iterator[Term]:
    """Laws in the difference of two signals, and the equation's own state with a function of another."""
    for a, b in combinations(signals, 2):
        if own in (a, b) and a.values.min() < b.values.max() + a.range and b.values.min() < a.values.max() + b.range:
            difference = f"{a.text} - {b.text}"
            yield Term(difference, 2.8, (a, b))
            yield Term(f"({difference})*abs({difference})", 4.8, (a, b))
            if a.may_be_angle and b.may_be_angle:
                yield Term(f"sin({difference})", 4.7, (a, b))
            if a.is_positive and b.is_positive and (a.is_far_from_zero or b.is_far_from_zero):
                yield Term(f"{a.text}**4 - {b.text}**4", 4.9, (a, b))
    for a, b in permutations(signals, 2):
        if own in (a, b) and not b.is_switch:
            if b.is_positive:
                yield Term(f"{a.text}/{b.text}", 4.4, (a, b))
            if b.may_be_angle and b.changes_sign:
                yield from (Term(f"{a.text}*{function}({b.text})", 5.2, (a, b)) for function in ("sin", "cos"))
    for a, b in permutations(signals, 2):
        if own in (a, b) and not b.is_switch:
            yield from (Term(f"{a.text}*{term.text}", 5.9, (a, b), term.shapes) for term in _saturating(b, fresh))
