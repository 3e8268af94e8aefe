"""The candidates: every change that is worth screening in one model, by kind."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice, permutations, product
from typing import Any

import casadi as ca
import numpy as np

from casgrey.errors import ModelError, suggestion
from casgrey.estimation.method import ProcessNoise
from casgrey.model.graph import column, depends, is_affine, mentioned, nodes
from casgrey.storage.notation import Notation, in_terms, number
from casgrey.studies.suggestions import laws, terms
from casgrey.studies.suggestions.changes import OWN, TRUE, Change, Hidden, New
from casgrey.studies.suggestions.laws import Term
from casgrey.studies.suggestions.points import Point
from casgrey.studies.suggestions.survey import Signal, Survey

KINDS = ("term", "exchange", "parameter", "fixed", "sensor", "delay", "lag", "store")
_MOST_IN_PRODUCTS = 7  # signals in one equation's nonlinear terms. More would give thousands.
_OWN_IN_PRODUCTS = 4  # of those, the places for signals that the equation has already
_MOST_STORES = 8  # states that are tried with one. Each takes a model of its own.
_LONGEST_TERM = 60  # characters of a part of the model that is tried in another equation
_MOST_ANALOGIES = 30  # of the model's own laws with other states in them, in one equation
_POLYNOMIAL = {
    ca.OP_ADD,
    ca.OP_SUB,
    ca.OP_MUL,
    ca.OP_NEG,
    ca.OP_SQ,
    ca.OP_TWICE,
    ca.OP_INPUT,
    ca.OP_OUTPUT,
    ca.OP_CONST,
}
_FASTEST = 2.0  # an overflow's rate times the sample interval
_LAGS = 4  # time constants tried, from a sample interval up


class Catalogue:
    def __init__(self, point: Point, survey: Survey, relevance: Mapping[tuple[str, str], float] | None = None) -> None:
        """New quantities get names that neither the model nor the data has.

        `relevance` says for an equation and a signal how much the `soundings` of that signal would gain there.
        """
        self._relevance = relevance or {}
        self.point, self.survey, self.system, self.model = point, survey, point.setup.system, point.model
        headings = (heading for run in point.setup.experiments for heading in run.data.frame)
        self._taken = {name.casefold() for name in (*self.system.quantities, *survey.signals, *headings)}
        self.c = next(f"c{k}" for k in range(1, 10**6) if f"c{k}" not in self._taken)
        self._text = Notation(self.model, "terms", _LONGEST_TERM)
        self._signals = survey.having("state", "input", "column")
        self._parameters = mentioned(column([p.expression for p in self.model._parameters.values()])).keys()
        # A state that never moves is a parameter that the initial equations determine.
        self._states = [x for x in self.system.states if x in survey.signals and not self._is_parameter(x)]
        self._symbols = {name: one.expression for name, one in self.model._quantities().items()}
        self._in = {x: mentioned(self.system.f[i]).keys() for i, x in enumerate(self.system.states)}
        self._in |= {
            y: mentioned(self.system.h[i]).keys() for i, y in enumerate(self.system.outputs) if y not in self._in
        }

    def changes(self, kinds: Sequence[str]) -> list[Change]:
        makers = {
            "term": self._terms,
            "exchange": self._exchanges,
            "parameter": self._dependences,
            "fixed": self._releases,
            "sensor": self._sensors,
            "delay": self._delays,
            "lag": self._lags,
            "store": self._stores,
        }
        return [change for kind in KINDS if kind in kinds for change in makers[kind]()]

    def fresh(self, *parts: str) -> str:
        stem = re.sub(r"^(?=\d)", "v", re.sub(r"\W+", "_", "_".join(parts), flags=re.ASCII).strip("_"))
        names = (stem + str(k) * (k > 1) for k in range(1, 10**6))
        return next(name for name in names if name.casefold() not in self._taken)

    def equation_with(self, name: str) -> str | None:
        """The first state whose derivative has the symbol `name` in it, or else the first output."""
        key = self.model[name].element_hash()
        return next((equation for equation, keys in self._in.items() if key in keys), None)

    def _is_parameter(self, state: str) -> bool:
        return self.model._drifts[state].is_zero() and self.model._diffusions.get(state, ca.SX(1)).is_zero()

    def _near(self, equation: str) -> list[Signal]:
        """The signals likeliest to matter in an equation: all of a few, or else its own and the most relevant."""

        def rank(signal: Signal) -> int:
            inside = signal.role != "column" and self._symbols[signal.name].element_hash() in self._in[equation]
            return 0 if signal.name == equation else 1 if inside else 2 if signal.role != "state" else 3

        ranked = sorted(self._signals, key=rank)
        chosen, others = ranked[:_OWN_IN_PRODUCTS], ranked[_OWN_IN_PRODUCTS:]
        if self._relevance:
            chosen = [signal for signal in chosen if rank(signal) <= 1]
            others = [signal for signal in ranked if signal not in chosen]
            others.sort(key=lambda signal: -self._relevance.get((equation, signal.name), 0.0))
        chosen = [*chosen, *others][:_MOST_IN_PRODUCTS]
        return [signal for signal in self._signals if signal in chosen]

    def soundings(self) -> dict[Change, tuple[str, str]]:
        """Where signals are too many to try every law of each: simple terms, with their equation and their signal."""
        found = {}
        for state, signal in product(self._states, self._signals) if len(self._signals) > _MOST_IN_PRODUCTS else ():
            deviation = f"({signal.text} - {number(float(signal.values.mean()), 6)})"
            for text in (signal.text, deviation, f"{deviation}**2"):
                found[self.adding("term", state, Term(text, 2, (signal,)))] = state, signal.name
        return found

    # Terms in one equation

    def adding(self, kind: str, state: str, term: Term) -> Change:
        scaled = self._times(term.text)
        words = f"der({state}) += {scaled}"
        adds, most = ((state, scaled),), self._fastest(state, term)
        return Change(
            kind, state, term.text, words, term.size, self.c, term.shapes, adds, columns=_columns(term), most=most
        )

    def _fastest(self, state: str, term: Term) -> float | None:
        """A state that meets a hard limit would overflow infinitely fast. Within a sample interval is fast enough."""
        overflows = term.text.startswith(f"smooth_max({in_terms(state)} - ")
        return float(number(_FASTEST / self.survey.step, 1)) if overflows else None

    def _times(self, text: str) -> str:
        if text == "1" or (text.startswith("1/") and terms.as_factor(text) == text):
            return self.c + text[1:]
        return f"{self.c}*{terms.as_factor(text)}"

    def _terms(self) -> Iterator[Change]:
        flows = self._flows()
        borrowed = list(self._parts(flows))
        analogies = list(islice(self._analogies(flows), _MOST_ANALOGIES))
        for state in self._states:
            near, own = self._near(state), self.survey.signals[state]
            found = [Term("1", 1), *(Term(signal.text, 2, (signal,)) for signal in self._signals), *laws.products(near)]
            found += [term for signal in near for term in laws.functions(signal, signal is own, self.fresh)]
            found += [*laws.pairs(near, own, self.fresh), *laws.rotations(near), *borrowed, *analogies, *self._trends()]
            yield from (self.adding("term", state, term) for term in found)

    def _trends(self) -> Iterator[Term]:
        yield Term(self.survey.signals["time"].centred.strip("()"), 4.5)

    def _flows(self) -> list[ca.SX]:
        """The model's own nonlinear flows and variables."""
        named = [self.model._variables[one.name].expression for one in self._variables()]
        flows = [part for state in self._states for part in self._summands(self.model._drifts[state])]
        signals = column([self.system.x, self.system.u])
        return [part for part in [*named, *flows] if not is_affine(self.system.reduce(part), signals)]

    def _parts(self, flows: list[ca.SX]) -> Iterator[Term]:
        """What one equation has, another may lack."""
        yield from self._as_terms(flows, 3.5)
        yield from (Term(in_terms(name), 2.5) for name in [*self.model._algebraics, *self.model._discretes])

    def _analogies(self, flows: list[ca.SX]) -> Iterator[Term]:
        """The model's laws with other states in them, as the parts of a network share their laws."""
        states = [self.model[name] for name in self._states]
        for flow in (flow for flow in flows if nodes(flow, set(range(1000)) - _POLYNOMIAL)):
            inside = [x for x in states if depends(flow, x)]
            if 1 <= len(inside) <= 2:
                choices = permutations(states, len(inside))
                yield from self._as_terms((ca.substitute(flow, column(inside), column(new)) for new in choices), 4.1)

    def _as_terms(self, parts: Iterable[ca.SX], size: float) -> Iterator[Term]:
        for part in parts:
            with suppress(ModelError):  # it is too long, or has no text
                yield Term(self._text(part), size)

    def _variables(self) -> list[Signal]:
        return [one for one in self.survey.having("variable") if one.name in self.model._variables]

    def _is_constant(self, expression: ca.SX) -> bool:
        return mentioned(expression).keys() <= self._parameters

    def _summands(self, expression: ca.SX) -> list[ca.SX]:
        """Without their constant factors."""
        found, stack = [], [expression]
        while stack:
            node = stack.pop()
            operands = [node.dep(i) for i in range(node.n_dep())]
            varying = [operand for operand in operands if not self._is_constant(operand)]
            scaled = len(varying) == 1 and (
                node.op() == ca.OP_MUL or (node.op() == ca.OP_DIV and varying[0] is operands[0])
            )
            if scaled or node.op() in (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE):
                stack += varying
            elif varying:
                found.append(node)
        return found

    # What flows from one state to another

    def _exchanges(self) -> Iterator[Change]:
        moving = [self.survey.signals[name] for name in self._states]
        for a, b in permutations(moving, 2):
            flows = [Term(a.text, 2.4)]
            if moving.index(a) < moving.index(b):
                flows += [Term(f"{a.text} - {b.text}", 2.3), Term(f"{a.text}*{b.text}", 3.4)]
            if a in self._near(b.name) and a.varies:
                flows += [*laws.root(a), *laws.excesses(a, self.fresh)]
            for flow in flows:
                yield self._exchange(a, b, flow)

    def _exchange(self, source: Signal, sink: Signal, flow: Term) -> Change:
        scaled = self._times(flow.text)
        leaving, entering = f"-{scaled}{self._per_capacity(source)}", scaled + self._per_capacity(sink)
        return Change(
            "exchange",
            source.name,
            flow.text,
            words=f"{scaled} flows from {source.name} to {sink.name}",
            size=flow.size + 0.1,
            coefficient=self.c,
            shapes=flow.shapes,
            adds=((source.name, leaving), (sink.name, entering)),
            most=None if self._per_capacity(source) else self._fastest(source.name, flow),
        )

    def _per_capacity(self, state: Signal) -> str:
        """The text /C where the derivative is a balance over a constant C, so that C times the state is conserved."""
        node = self.model._drifts[state.name]
        while node.op() == ca.OP_NEG:
            node = node.dep(0)
        if node.op() == ca.OP_DIV and self._is_constant(node.dep(1)):
            with suppress(ModelError):
                text = self._text(node.dep(1))
                return f"/{text}" if re.fullmatch(r"[\w.\[\],]+", text) else f"/({text})"
        return ""

    # Parameters

    def physical_parameters(self) -> list[str]:
        """The declared ones that stand in an equation of a state or of a reading."""
        roles = dict(zip((p.name for p in self.system.parameters), self.system.roles, strict=True))
        return [name for name in self.model._parameters if roles[name] == "mean" and self.equation_with(name)]

    def parameters_in_use(self) -> list[str]:
        """Those that are not switched off, by being fixed at zero."""
        table, solution = self.point.setup.parameters, self.point.solution
        in_use = {table.bases[i] for i in np.flatnonzero(solution.free | (solution.values != 0))}
        return [name for name in self.physical_parameters() if name in in_use]

    def _dependences(self) -> Iterator[Change]:
        for name in self.parameters_in_use():
            equation = str(self.equation_with(name))
            for signal in [*self._near(equation), self.survey.signals["time"]]:
                for law in laws.dependences(in_terms(name), self.c, signal):
                    words, replaces = f"{name} becomes {law.text}", (name, law.text)
                    yield Change(
                        "parameter",
                        equation,
                        law.text,
                        words,
                        law.size,
                        self.c,
                        replaces=replaces,
                        columns=_columns(law),
                    )

    def _releases(self) -> Iterator[Change]:
        table, solution, physical = self.point.setup.parameters, self.point.solution, self.physical_parameters()
        for i in np.flatnonzero(~solution.free & (table.lower < table.upper) & ~self.point.problem().timing):
            name, state = table.names[i], table.bases[i].removesuffix(".start")
            if table.bases[i] in physical or (table.kinds[i] == "start" and state in self.system.states):
                equation = state if table.kinds[i] == "start" else str(self.equation_with(table.bases[i]))
                yield Change("fixed", equation, name, f"{name} is estimated", 0.5, releases=name)

    # Readings

    def _measured(self) -> list[Signal]:
        return [self.survey.signals[name] for name in self.system.outputs if name in self.survey.signals]

    def _sensors(self) -> Iterator[Change]:
        for y in self._measured():
            found = [Term("1", 2.6), Term(y.text, 3.5), Term(f"{y.centred}**2", 5.2), *self._trends()]
            found += [Term(one.text, 3.6, (one,)) for one in self.survey.having("input", "column")]
            for term in found:
                text = f"{y.text} + {self._times(term.text)}"
                words = f"the sensor reads {text}"
                yield Change(
                    "sensor", y.name, term.text, words, term.size, self.c, reads=(y.name, text), columns=_columns(term)
                )
            for text, shape in self._limits(self._as_read(y)):
                yield Change(
                    "sensor", y.name, text, f"the sensor reads {text}", 4.4, shapes=(shape,), reads=(y.name, text)
                )
        for u in (u for u in self._inputs() if not u.is_switch):
            for text, shape in self._limits(u):
                equation, words = str(self.equation_with(u.name)), f"{u.name} becomes {text}"
                yield Change("sensor", equation, text, words, 4.4, shapes=(shape,), replaces=(u.name, text))

    def _as_read(self, y: Signal) -> Signal:
        """A sensor that saturates has its limit at the end of its readings, however far the model goes beyond."""
        readings = np.concatenate([run.y[:, self.system.outputs.index(y.name)] for run in self.point.setup.experiments])
        return replace(y, values=readings[~np.isnan(readings)])

    def _limits(self, signal: Signal) -> Iterator[tuple[str, New]]:
        for function, end, shares in (("min", "max", (0.5, 0.7, 0.85, 0.98)), ("max", "min", (0.02, 0.15, 0.3))):
            name = self.fresh(signal.name, end)
            yield from ((f"{function}({signal.text}, {name})", New(name, level)) for level in signal.levels(*shares))

    # Dead times, lags and stores

    def _inputs(self) -> list[Signal]:
        return [one for one in self.survey.signals.values() if one.role == "input" and self.equation_with(one.name)]

    def _times_to_try(self, longest: float, count: int) -> list[float]:
        longest = max(longest * self.survey.duration, 2 * self.survey.step)
        return [float(number(time, 2)) for time in np.geomspace(self.survey.step, longest, count)]

    def _delays(self) -> Iterator[Change]:
        for u in (u for u in self._inputs() if u.varies):
            name = self.fresh("L", u.name)
            text, equation = f"delay({u.text}, {name})", str(self.equation_with(u.name))
            for time in self._times_to_try(0.1, _LAGS + 2):
                shapes = (New(name, 0.9 * time, True),)  # off the samples, where the likelihood has kinks
                yield Change(
                    "delay", equation, text, f"{u.name} becomes {text}", 3.3, None, shapes, replaces=(u.name, text)
                )

    def _hidden(
        self, signal: Signal, role: str, start: str, longest: float
    ) -> Iterator[tuple[Hidden, tuple[New, ...]]]:
        """A state that follows `signal`, at each time constant. It has process noise if the fit estimates any."""
        name, tau, sigma = (
            self.fresh(*parts) for parts in [(signal.name, role), *((k, signal.name) for k in ("tau", "sigma"))]
        )
        table, free = self.point.setup.parameters, self.point.solution.free
        noisy = (
            self.point.method.traits.process_noise is ProcessNoise.MODELLED
            and (free & (table.roles == "diffusion")).any()
        )
        noise = (New(sigma, float(number(0.1 * signal.size / np.sqrt(self.survey.duration), 2)), True),) * bool(noisy)
        hidden = Hidden(name, signal.text, tau, start, role == "store", sigma if noisy else None)
        return ((hidden, (New(tau, time, True), *noise)) for time in self._times_to_try(longest, _LAGS))

    def _lags(self) -> Iterator[Change]:
        for u in self._inputs():
            starts = [u.text] * u.varies + ["0"] * bool(u.values[self.survey.first_rows].any() and u.values.min() >= 0)
            for start in starts[: 1 if u.is_far_from_zero and u.varies else 2]:
                for hidden, shapes in self._hidden(u, "lag", start, 0.1):
                    term, equation = f"lag({u.text}, {hidden.lag})", str(self.equation_with(u.name))
                    words = f"{u.name} acts through a lag {hidden.lag}" + ", from 0" * (start == "0")
                    size = 3.5 + 0.1 * (start == "0")
                    yield Change(
                        "lag", equation, term, words, size, None, shapes, (), (u.name, hidden.name), hidden=hidden
                    )
        for y in (y for y in self._measured() if y.varies and depends(self.system.variables[y.name], self.system.x)):
            for hidden, shapes in self._hidden(y, "lag", y.text, 0.1):
                term, words = f"lag({y.text}, {hidden.lag})", f"the sensor of {y.name} has a lag {hidden.lag}"
                yield Change("lag", y.name, term, words, 3.7, None, shapes, reads=(y.name, hidden.name), hidden=hidden)

    def _stores(self) -> Iterator[Change]:
        for x in [self.survey.signals[name] for name in self._states[:_MOST_STORES]]:
            for hidden, shapes in self._hidden(x, "store", x.text, 0.3):
                term = f"{hidden.name} - {x.text}"
                words = f"der({x.name}) += {self._times(term)}, with a hidden store"
                yield Change(
                    "store", x.name, term, words, 6.5, self.c, shapes, ((x.name, self._times(term)),), hidden=hidden
                )

    # The user's own

    def own(self, given: Any, again: bool) -> list[Change]:
        """`given` is the argument `terms` of `suggest`. When it is read `again`, the model may have its parameters."""
        if isinstance(given, Mapping):
            pairs = [(state, term) for state, some in given.items() for term in _each(some)]
        else:
            pairs = [(None, term) for term in _each(given)]
        found = []
        for state, item in pairs:
            text = item if isinstance(item, str) else self._written(item)
            if state is None and (labelled := re.fullmatch(r'\s*([^:"]+?)\s*:(.*)', text, re.DOTALL)):
                state, text = labelled[1], labelled[2]
            found += [self.adding(OWN, name, self._own_term(text, again)) for name in self._named_states(state)]
        return found

    def _named_states(self, state: Any) -> list[str]:
        name = state.name() if isinstance(state, ca.SX) and state.is_scalar() and state.is_symbolic() else state
        if name is None:
            return self._states
        if not isinstance(name, str) or not {name, name + TRUE} & set(self.system.states):
            hint = suggestion(str(name), self.system.states)
            raise ModelError(f"A term belongs in the equation of a state, and '{name}' is none. {hint}")
        return [name if name in self.system.states else name + TRUE]

    def _written(self, item: Any) -> str:
        """By its symbols' names, so that an expression of the original model serves a fit that was loaded."""
        if isinstance(item, int | float) and not isinstance(item, bool):
            return "1"
        if not isinstance(item, ca.SX) or not item.is_scalar():
            raise ModelError(
                f'A term is a text such as "x*y", or one expression of the model\'s symbols, not {item!r}.'
            )
        symbols = ca.symvar(item)
        own = column([self.model[symbol.name()] for symbol in symbols])
        return Notation(self.model, "terms", 10_000)(ca.substitute(item, column(symbols), own))

    def _own_term(self, given: str, again: bool) -> Term:
        text, guesses = terms.with_guesses(given)
        if clashes := [
            name for name in guesses if not again and name in (*self.system.quantities, *self.survey.signals, self.c)
        ]:
            raise ModelError(f"The term '{given}' cannot call a new parameter {clashes[0]}, as that name is taken.")
        shapes = tuple(New(name, value) for name, value in guesses.items() if name not in self.system.quantities)
        spare = {
            signal.name: ca.SX.sym(signal.name) for signal in self.survey.signals.values() if signal.role == "column"
        }
        value = terms.Reader(self.model._copy())(text, spare | {shape.name: shape.value for shape in shapes})
        uses = tuple(self.survey.signals[name] for name, symbol in spare.items() if depends(value, symbol))
        return Term(text, 0.8, uses, shapes)


def _each(given: Any) -> list[Any]:
    return (
        []
        if given is None
        else list(given)
        if isinstance(given, Iterable) and not isinstance(given, str | ca.SX)
        else [given]
    )


def _columns(term: Term) -> tuple[str, ...]:
    return tuple(dict.fromkeys(signal.name for signal in term.uses if signal.role == "column"))
