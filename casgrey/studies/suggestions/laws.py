"""The usual laws of physics, chemistry and biology, as terms in the signals whose values suit them."""

from collections.abc import Callable, Iterable, Iterator
from itertools import combinations, combinations_with_replacement, permutations, product
from typing import NamedTuple

import numpy as np

from casgrey.storage.notation import number
from casgrey.studies.suggestions.changes import New
from casgrey.studies.suggestions.survey import Signal

Namer = Callable[..., str]  # gives an unused name that is made of its arguments

_WAVES = ("sin", "cos")
_MOST_IN_CUBICS = 4  # signals, of which every product of three is tried
_LARGEST_EXPONENT = 10.0  # beyond it, exp(v) is no law but a spike at the largest v
_NEARLY_EMPTY = 0.02  # of a signal's largest value: one that comes so near zero may cross it in a refit
_SPAN = 0.2  # of a signal's range: moving a threshold so far makes another law of it
_FAMILIAR = 0.7  # symbols that a sine or cosine counts less, where the signal is known to be an angle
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
    yield from _cooperative(signal, fresh)
    yield from _powers(signal, is_own, fresh)
    if signal.is_positive:
        yield from (Term(f"1/{v}", 4, uses), Term(f"log({v})", 4.1, uses), Term(f"{v}*log({v})", 4.6, uses))
    if signal.is_positive and signal.is_far_from_zero:
        yield Term(f"{v}**4", 4, uses)  # radiation
    elif is_own:
        yield from (Term(f"{v}**4", 5, uses), Term(f"{v}**5", 5.1, uses))
    yield from _waves(signal)
    for sign in ("-", ""):
        if largest < _LARGEST_EXPONENT and signal.unit in ("", "1"):
            yield Term(f"exp({sign}{v})", 4.3, uses)
        yield from _shaped(f"exp({sign}{signal.centred}/{K})", 5.8, signal, K, [0.25 * signal.range])
    yield from excesses(signal, fresh)
    yield from _steps(signal, fresh)


def root(signal: Signal) -> Iterator[Term]:
    """Torricelli's law."""
    if signal.is_amount:
        yield Term(f"sqrt({_not_negative(signal)})", 3.6, (signal,))


def _not_negative(signal: Signal) -> str:
    may_empty = signal.values.min() <= _NEARLY_EMPTY * signal.largest
    return f"max({signal.text}, 0)" if may_empty else signal.text


def _powers(signal: Signal, is_own: bool, fresh: Namer) -> Iterator[Term]:
    """With a free exponent: a reaction's order or a weir's law, and for a fraction the laws of conversion."""
    v, n = signal.text, fresh("n", signal.name)
    if signal.is_amount and not signal.is_far_from_zero:
        yield from _shaped(f"{_not_negative(signal)}**{n}", 5.2, signal, n, [1.5])
    if signal.is_fraction and is_own:
        rest = f"max(1 - {v}, 0)" if signal.largest > 1 - _NEARLY_EMPTY else f"(1 - {v})"
        yield Term(f"{v}*(1 - {v})", 3.7, (signal,))
        yield from _shaped(f"{rest}**{n}", 5.5, signal, n, [1.5])
        yield from _shaped(f"{v}*{rest}**{n}", 6, signal, n, [1.5])


def _waves(signal: Signal) -> Iterator[Term]:
    v, uses, less = signal.text, (signal,), _FAMILIAR * signal.is_angle
    if signal.may_be_angle:
        yield from (Term(f"sin({v})", 3.7 - less, uses), Term(f"cos({v})", 3.8 - less, uses))
        yield Term(f"sin({v})*cos({v})", 4.6 - 2 * less, uses)
    if signal.is_angle:
        yield from (Term(f"{wave}({v})**2", 4, uses) for wave in _WAVES)


def _steps(signal: Signal, fresh: Namer) -> Iterator[Term]:
    """The logistic sigmoid, up or down."""
    K, width = fresh("K", signal.name), fresh("w", signal.name)
    for level, direction in product(signal.levels(0.15, 0.5), (1, -1)):
        steepness = New(width, float(number(direction * 0.08 * signal.range, 2)))
        shapes = New(K, level, span=_SPAN * signal.range), steepness
        yield Term(f"1/(1 + exp(({K} - {signal.text})/{width}))", 6.4, (signal,), shapes)


def excesses(signal: Signal, fresh: Namer) -> Iterator[Term]:
    """Over a threshold. A state's corner is rounded, as a sharp one is an event, which slows every later fit."""
    v, K, corner = signal.text, fresh("K", signal.name), number(_CORNER * signal.range, 1)
    text = f"smooth_max({v} - {K}, 0, {corner})" if signal.role == "state" else f"max({v} - {K}, 0)"
    for level in signal.levels(0.25, 0.5, 0.7, 0.85):
        yield Term(text, 5.6, (signal,), (New(K, level, span=_SPAN * signal.range),))


def _saturating(signal: Signal, fresh: Namer) -> Iterator[Term]:
    """The law of Monod, of Michaelis and Menten, and of Holling; and its complement, an inhibition."""
    if signal.is_amount and not signal.is_far_from_zero:
        v, K = signal.text, fresh("K", signal.name)
        yield from _shaped(f"{v}/({K} + {v})", 5, signal, K, np.multiply(signal.largest, [0.05, 0.4]))
        yield from _shaped(f"{K}/({K} + {v})", 5.3, signal, K, [0.2 * signal.largest])


def _cooperative(signal: Signal, fresh: Namer) -> Iterator[Term]:
    """Hill's laws of activation and of repression, and Haldane's of inhibition by the substrate."""
    if not signal.is_amount or signal.is_far_from_zero:
        return
    v, base, uses = signal.text, _not_negative(signal), (signal,)
    K, n, Ki = (fresh(stem, signal.name) for stem in ("K", "n", "Ki"))
    low, high = (float(number(share * signal.largest, 4)) for share in (0.15, 0.5))
    yield from _shaped(f"{v}**2/({K}**2 + {v}**2)", 6, signal, K, [0.2 * low, low, high])
    activation = f"{base}**{n}/({K}**{n} + {base}**{n})"
    repression = f"1/(1 + ({base}/{K})**{n})"
    for text, level in product([activation, repression], [low, 1.5 * high]):
        yield Term(text, 6.3, uses, (New(K, level, True), New(n, 3.0, True)))
    haldane = f"{v}/({K} + {v} + {v}**2/{Ki})"
    yield Term(haldane, 6.6, uses, (New(K, low, True), New(Ki, high, True)))


def _shaped(text: str, size: float, signal: Signal, name: str, values: Iterable[float]) -> Iterator[Term]:
    """One for each first guess of the positive parameter `name`."""
    return (Term(text, size, (signal,), (New(name, float(number(value, 4)), True),)) for value in values)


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
                yield Term(f"sin({difference})", 4.7 - _FAMILIAR * (a.is_angle and b.is_angle), (a, b))
            if a.is_positive and b.is_positive and (a.is_far_from_zero or b.is_far_from_zero):
                yield Term(f"{a.text}**4 - {b.text}**4", 4.9, (a, b))
    for a, b in permutations(signals, 2):
        if own in (a, b) and not b.is_switch:
            if b.is_positive:
                yield Term(f"{a.text}/{b.text}", 4.4, (a, b))
            if b.may_be_angle and b.changes_sign:
                yield from (Term(f"{a.text}*{wave}({b.text})", 5.2, (a, b)) for wave in _WAVES)
            yield from (
                Term(f"{a.text}*{law.text}", law.size + 0.9, (a, b), law.shapes) for law in _saturating(b, fresh)
            )


def rotations(signals: list[Signal]) -> Iterator[Term]:
    """What turning brings: a signal's components along an angle, and products of two angles' sines and cosines."""
    for a, angle in permutations(signals, 2):
        if not angle.is_angle or angle.is_switch:
            continue
        for wave in (f"{wave}({angle.text})" for wave in _WAVES):
            if a.is_angle:
                yield from (Term(f"{wave}*{other}({a.text})", 4.2, (a, angle)) for other in _WAVES)
                yield from (Term(f"{wave}*{other}({a.text})**2", 5, (a, angle)) for other in _WAVES)
                continue
            yield from (Term(f"{a.text}*{wave}", 4.2, (a, angle)), Term(f"{a.text}**2*{wave}", 5, (a, angle)))
            if a.is_positive:
                yield Term(f"{wave}/{a.text}", 4.8, (a, angle))


def dependences(p: str, c: str, signal: Signal) -> Iterator[Term]:
    """What may take the place of the parameter `p`, with the new coefficient `c`."""
    v, uses = signal.centred, (signal,)
    if signal.name == "time":
        yield Term(f"{p} + {c}*{v}", 5.5, uses)
        return
    odd = 2 * _FAMILIAR * signal.is_angle  # what depends on an angle is seldom other than periodic
    yield Term(f"{p} + {c}*{v}", 4 + odd, uses)
    if signal.is_switch:
        return
    yield Term(f"{p} + {c}*{v}**2", 5 + odd, uses)
    yield Term(f"{p}/(1 + {c}*{v})", 5.2 + odd, uses)
    yield Term(f"{p}*exp({c}*{v})", 5.3 + odd, uses)
    if signal.is_positive:
        yield Term(f"{p}*{signal.text}**{c}", 5.4 + odd, uses)
