"""A filter's step through the doses and the events of its mean.

An event takes place where the mean meets it. The covariance is carried across by the saltation matrix, which adds to
the reset's own Jacobian the effect of a state that meets the event earlier or later (Kong and others, 2021):

    P <- X P X',        X = R_x + (F - R_x f - R') g_x / g'

The symbols are as in `sensitivities`. That holds while the drift carries the state across, rather than the noise. So
1 / g' fades to zero where the noise moves g faster.
"""

from typing import Any, NamedTuple

import casadi as ca

from casgrey.dynamics.events import rows as event_rows
from casgrey.dynamics.events.passes import Instant, Passes, any_of
from casgrey.dynamics.grid import Row
from casgrey.dynamics.moments import LINEARISED, Approximation, Step
from casgrey.model.graph import rows, without_derivative
from casgrey.model.system import System

_EVENTS = 6  # within one element. With more, the step has no value, and so the mesh is refined.
_PROBES = (1e-5, 1 / 3, 2 / 3, 1.0)  # of a step. The first sees a guard that an event has left just above zero.
_NESTED = 3  # relations within relations, in a drift. Deeper ones are corrected by the first event.
_LEAST_PASSES, _MOST_PASSES = 5, 18
# Standard deviations. A reading that carries the mean across a guard by less, against the drift, makes no event.
_INSIGNIFICANT = 4.0


def step_of(
    system: System, scheme: str, hold: str, approximation: Approximation = LINEARISED, located: bool = False
) -> Step:
    """The filter's step for any system. If `located`, the jumps in the drift of one without events are events too."""
    if system.events is None:
        return (_LocatedStep if located and system.located else Step)(system, scheme, hold, approximation)
    return (_DosedStep if system.events.only_impulses else _EventStep)(system, scheme, hold, approximation)


def settled(s: System, x: ca.SX, at: Instant, p: ca.SX) -> ca.SX:
    """The state after a whole event, or NaN if that fails."""
    passes = Passes.of(s)
    band, failed = _band(s, x, at, p), ca.SX(0)
    held = s.nx - s.nc - len(passes.events.relations)
    for count in range(min(_LEAST_PASSES + held, _MOST_PASSES)):
        x, goes_on, fault = passes.step(x, at, p, band, count)
        failed = ca.logic_or(failed, fault > 0)
    return x + ca.if_else(ca.logic_or(failed, goes_on), ca.DM.nan(), 0)


def first_event(s: System) -> ca.Function:
    """(x0, u, t, margin, p) -> the state at the first reading."""

    def build() -> ca.Function:
        margin = ca.SX.sym("margin")
        at = Instant(s.u, 0 * s.u, s.t, s.t + margin, margin, margin)
        x = s.x if s.events is None or s.events.only_impulses else settled(s, s.x, at, s.p)
        return ca.Function("first_event", [s.x, s.u, s.t, margin, s.p], [ca.densify(x)], {"cse": True})

    return s.built("first event", build)


def _band(s: System, x: ca.SX, at: Instant, p: ca.SX) -> ca.SX:
    return Passes.of(s).band(x, at.u, at.judged, p, ca.fabs(rows(x, range(s.nc))))


def _dosed(s: System) -> ca.Function:
    """(x, u, t, p) -> the state after the impulses in u, and its Jacobian."""
    assert s.events is not None
    return s.function("dosed", [s.x + s.events.jump, ca.jacobian(s.x + s.events.jump, s.x)])


class _DosedStep(Step):
    """For a model whose only events are impulses."""

    def __init__(self, system: System, scheme: str, hold: str, approximation: Approximation) -> None:
        super().__init__(system, scheme, hold, approximation)
        between = self._advance

        def advance(x: ca.SX, P: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX]:
            x, J = _dosed(system)(x, self.row.u0, self.row.t, self.p)
            x, P, Phi = between(x, J @ P @ J.T)
            return x, P, Phi @ J

        self._advance = advance


class _Carried(NamedTuple):
    """What goes from one part of a step to the next. `Phi` has no columns unless the transition is wanted."""

    x: Any
    P: Any
    Phi: Any
    done: Any


class _EventStep(Step):
    def __init__(self, system: System, scheme: str, hold: str, approximation: Approximation) -> None:
        self.kind, self._system = ca.MX, system
        self.row, self.p, self.table = Row(system, hold, ca.MX), ca.MX.sym("p", system.np), ca.MX.sym("table", 0)
        self._key = scheme, hold, approximation

    def _across(self, x: ca.MX, P: ca.MX, Phi: ca.MX) -> list[ca.MX]:
        s, columns = self._system, Phi.size2()
        function = s.built(("event step", *self._key, columns), lambda: _Parts(s, *self._key, columns).whole())
        return function(x, P, Phi, 0, self.row.symbol, self.p)

    def __call__(self, x: ca.SX, P: ca.SX) -> tuple[ca.SX, ca.SX]:
        x, P, *_ = self._across(x, P, ca.MX(self._system.nx, 0))
        return x, P

    def transition(self, x: ca.SX, P: ca.SX) -> ca.SX:
        return self._across(x, P, ca.MX.eye(self._system.nx))[2]


class _LocatedStep(_EventStep):
    """By the `located` form of the system. Where the mean slides along a jump, by a plain step."""

    def _across(self, x: ca.MX, P: ca.MX, Phi: ca.MX) -> list[ca.MX]:
        function = self._system.built(("located step", *self._key, Phi.size2()), lambda: self._function(Phi.size2()))
        return function(x, P, Phi, self.row.symbol, self.p)

    def _function(self, columns: int) -> ca.Function:
        s, located, row, p = self._system, self._system.located, self.row, self.p
        assert located is not None
        x, P, Phi = ca.MX.sym("x", s.nx), ca.MX.sym("P", s.nx, s.nx), ca.MX.sym("Phi", s.nx, columns)
        given, more = [x, P, Phi, row.symbol, p], located.nx - s.nx
        plain = Step(s, *self._key)
        mean, covariance = (plain.kind.sym(name, *part.shape) for name, part in (("x", x), ("P", P)))
        results = [*plain(mean, covariance), plain.transition(mean, covariance) if columns else plain.kind(s.nx, s.nx)]
        later, later_P, transition = plain.function("plain", [mean, covariance], results)(
            x, P, row.symbol, p, ca.MX(0, 1)
        )
        sliding = ca.Function("sliding", given, [later, later_P, ca.densify(transition @ Phi)])

        # The relations are worked out afresh at each node, so the filter need not carry them.
        held = ca.vertcat(x, ca.MX.zeros(more))
        for _ in range(_NESTED):
            held = ca.vertcat(x, 0, Passes.of(located).live(held, *row.at(0), p))
        longer = ca.vertcat(row.vector(), row.u1, row.at(0)[1] - row.t)
        whole = _Parts(located, *self._key, columns).whole()
        mean, covariance, transition, *_ = whole(
            held, ca.diagcat(P, ca.MX(more, more)), ca.vertcat(Phi, ca.MX(more, columns)), 0, longer, p
        )
        own = slice(0, s.nx)  # the system's states come before those that were added
        crossing = ca.Function("crossing", given, [mean[own], covariance[own, own], transition[own, :]])
        # It is run twice, as a result that is NaN would spoil the derivatives of the other.
        options = {"never_inline": True, "is_diff_in": [False] * len(given), "is_diff_out": [False]}
        works = ca.Function("works", given, [ca.sumsqr(mean) < ca.inf], options)
        either = ca.Function.if_else("either", crossing, sliding)
        return ca.Function("located_step", given, either(works(*given), *given))


class _Parts:
    """Functions (x, P, Phi, done, row, p) -> (x, P, Phi, done), from which the whole step is put together."""

    def __init__(self, s: System, scheme: str, hold: str, approximation: Approximation, columns: int) -> None:
        self._system, self._hold, self._passes, self._columns = s, hold, Passes.of(s), columns
        self._step = Step(s, scheme, hold, approximation)
        self._drift = s.built(("moments' drift", approximation), lambda: approximation.drift(s))
        self._smooth = self._smooth_step()

    def _symbols(self, kind: Any) -> tuple[_Carried, Row, Any]:
        s = self._system
        shapes = (s.nx, 1), (s.nx, s.nx), (s.nx, self._columns), (1, 1)
        carried = _Carried(*(kind.sym(name, *shape) for name, shape in zip(_Carried._fields, shapes, strict=True)))
        return carried, Row(s, self._hold, kind), kind.sym("p", s.np)

    @staticmethod
    def _function(
        name: str, given: _Carried, row: Row, p: Any, results: Any, more: tuple[Any, ...] = ()
    ) -> ca.Function:
        options = {"cse": isinstance(p, ca.SX)}
        return ca.Function(name, [*given, row.symbol, p, *more], [ca.densify(part) for part in results], options)

    def _only_if(self, function: ca.Function) -> ca.Function:
        """With a condition as its first argument. Where that fails, it passes on what it is given at no cost."""
        given = [ca.MX.sym(f"argument{i}", function.sparsity_in(i)) for i in range(function.n_in())]
        return ca.Function.if_else("only_if", function, ca.Function("skip", given, given[: len(_Carried._fields)]))

    def _smooth_step(self) -> ca.Function:
        """With a further argument: how much of the element to cross. The relations are held."""
        step, (given, row, p) = self._step, self._symbols(self._step.kind)
        x, P = (step.kind.sym(name, *part.shape) for name, part in (("x", given.x), ("P", given.P)))
        results = [*step(x, P), step.transition(x, P) if self._columns else step.kind(x.numel(), x.numel())]
        across, length = step.function("across", [x, P], results), step.kind.sym("length")
        x, P, Phi = across(given.x, given.P, row.part(given.done, length).vector(), p, step.kind(0, 1))
        return self._function("smooth", given, row, p, (x, P, Phi @ given.Phi, given.done + length), (length,))

    def _event(self, where: str) -> ca.Function:
        """`where` is "located" inside the element, at its "start" after a reading, or at the next "node"."""
        s, passes, (given, row, p) = self._system, self._passes, self._symbols(ca.SX)
        x, P, dt = given.x, given.P, ca.SX.sym("dt")
        at = event_rows.next_node(row) if where == "node" else event_rows.instant(row, given.done)
        crossing = passes.crossing(x, at, p, _band(s, x, at, p))
        later = settled(s, x, at._replace(u=at.u + at.slope * dt, t=at.t + dt), p)
        later, R, in_time = ca.substitute([later, ca.jacobian(later, x), ca.jacobian(later, dt)], [dt], [ca.SX(0)])
        f, F = (passes.drift(point, at.u, at.judged, p) for point in (x, later))
        change = F - R @ f - in_time

        g_x = crossing.gradient
        variance, noise = g_x @ P @ g_x.T, g_x @ self._drift(x, P, at.u, at.judged, p)[2] @ g_x.T
        rate = ca.fmax(crossing.rate, 0)
        blur = rate**2 + noise**2 / (variance + noise * 1e-6 * at.h + 1e-150)
        counts = ca.logic_or(crossing.just, where == "start") * (rate > 0)
        X = R + change @ g_x * (counts * rate / ca.if_else(counts, blur, 1))
        if where == "node":  # this is zero, but has the derivative of an event that the parameters move off the node
            overshoot = crossing.value - without_derivative(crossing.value)
            later += change * ca.if_else(crossing.just, overshoot / ca.if_else(crossing.just, crossing.rate, 1), 0)
        results = later, X @ P @ X.T, X @ given.Phi, given.done
        if where == "start":
            # Just after a bounce, a reading may put the mean below the floor. To bounce again would send it through.
            matters = any_of(ca.fabs(rows(ca.vertcat(later - x), range(s.nc))) + ca.fabs(rows(F - f, range(s.nc))) > 0)
            doubtful = ca.logic_and(crossing.rate < 0, crossing.value**2 < _INSIGNIFICANT**2 * variance)
            undone = ca.logic_and(ca.logic_and(matters, doubtful), 1 - event_rows.has_amounts(s, row.u0))
            back = x - P @ g_x.T * (1 + 1e-6) * crossing.value / ca.if_else(undone, variance, 1)
            results = (_either(undone, a, b) for a, b in zip((back, *given[1:]), results, strict=True))  # type: ignore[assignment]
        return self._function(f"event_{where}", given, row, p, results)

    def _due(self, at_node: bool) -> ca.Function:
        (given, row, p), s = self._symbols(ca.SX), self._system
        at = event_rows.next_node(row) if at_node else event_rows.instant(row, given.done)
        due = self._passes.due(given.x, at, p, _band(s, given.x, at, p))
        return ca.Function("due", [given.x, given.done, row.symbol, p], [ca.logic_and(due, row.h > 0)], {"cse": True})

    def _segment(self) -> ca.Function:
        """On to the end of the element, or to just after its next event."""
        s, passes, (given, row, p) = self._system, self._passes, self._symbols(ca.SX)
        end, end_P, length = ca.SX.sym("end", s.nx), ca.SX.sym("end_P", s.nx, s.nx), 1 - given.done
        first, last = (event_rows.instant(row, fraction) for fraction in (given.done, 1))
        rises = [
            self._drift(x, P, at.u, at.judged, p)[0] * length * row.h
            for x, P, at in ((given.x, given.P, first), (end, end_P, last))
        ]
        band, known = _band(s, given.x, first, p), [given.x, given.P, given.done, end, end_P, row.symbol, p]

        def mean(c: Any) -> tuple[ca.SX, Instant]:
            """Hermite's cubic, at the fraction c of the way to the end."""
            from_ends = given.x + c**2 * (3 - 2 * c) * (end - given.x)
            from_slopes = c * (1 - c) * ((1 - c) * rises[0] - c * rises[1])
            x = from_ends + from_slopes
            return x, event_rows.instant(row, given.done + c * length)

        def is_past(c: Any) -> ca.SX:
            x, at = mean(c)
            return any_of(passes.violated(x, at.u, at.judged, p, band))

        bracket = ca.vertcat(*event_rows.bracket(list(_PROBES), [is_past(c) for c in _PROBES]))
        probe, search = ca.Function("probe", known, [bracket], {"cse": True}), event_rows.bisection(is_past, known)
        # The search has no derivatives. One step of Newton's method, which moves nothing, restores them.
        c = ca.SX.sym("c")
        value = passes.crossing(*mean(c), p, band).value
        rate = ca.jacobian(value, c)
        exact = c - (rate > 0) * (value - without_derivative(value)) / without_derivative(ca.if_else(rate > 0, rate, 1))
        refine = ca.Function("refine", [c, *known], [exact * length, mean(exact)[0]], {"cse": True})

        given, row, p = self._symbols(ca.MX)
        ends = self._symbols(ca.MX)[0]
        arguments = [given.x, given.P, given.done, ends.x, ends.P, row.symbol, p]
        around = ca.MX.sym("around", 2)
        part, x = refine(search(around, *arguments), *arguments)
        before = _Carried(*self._smooth(*given, row.symbol, p, part))._replace(x=x)
        more = *ends, around
        crossed = self._function("crossed", given, row, p, self._event("located")(*before, row.symbol, p), more)
        either = ca.Function.if_else("either", crossed, self._function("clear", given, row, p, ends, more))

        ends = _Carried(*self._smooth(*given, row.symbol, p, 1 - given.done))._replace(done=ca.MX(1))
        around = probe(given.x, given.P, given.done, ends.x, ends.P, row.symbol, p)
        return self._function("segment", given, row, p, either(around[1] <= 1, *given, row.symbol, p, *ends, around))

    def whole(self) -> ca.Function:
        s, (given, row, p) = self._system, self._symbols(ca.MX)
        x, J = _dosed(s)(given.x, row.u0, row.t, p)
        now = given._replace(x=x, P=J @ given.P @ J.T, Phi=J @ given.Phi) if any(s.impulses) else given

        def settle(now: _Carried, where: str) -> _Carried:
            due = self._due(where == "node")(now.x, now.done, row.symbol, p)
            return _Carried(*self._only_if(self._event(where))(due, *now, row.symbol, p))

        now = settle(now, "start")
        # Each segment calls the next only if it has ended at an event, so that a step without one costs little.
        segment = rest = self._segment()
        for _ in range(_EVENTS):
            inner = _Carried(*segment(*given, row.symbol, p))
            rest = self._function("rest", given, row, p, self._only_if(rest)(inner.done < 1, *inner, row.symbol, p))
        now = _Carried(*rest(*now, row.symbol, p))
        now = settle(now._replace(x=now.x + ca.if_else(now.done < 1, ca.DM.nan(), 0)), "node")
        return self._function("event_step", given, row, p, now)


def _either(condition: ca.SX, yes: ca.SX, no: ca.SX) -> ca.SX:
    return ca.if_else(condition, yes, no) if yes.numel() else yes
