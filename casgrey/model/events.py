"""From a model's hybrid declarations to the table of its state, and to what may go wrong in an event."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import TYPE_CHECKING, NamedTuple

import casadi as ca

from casgrey.model import hybrid, relations
from casgrey.model.declarations import Memory, Relation, Reset
from casgrey.model.graph import column, depends, is_affine, mentioned, rows
from casgrey.model.state_table import Kind, StateTable, each

if TYPE_CHECKING:
    from casgrey.model.model import Model


class Fault(NamedTuple):
    """An event fails if it meets this `condition`. The message has a place for the time: {time}."""

    condition: ca.SX
    message: str


@dataclass(frozen=True, eq=False)
class Events:
    """How the state of a System changes at events.

    Attributes:
        table: its rows are those of the system's x.
        jump: (nx,), what the impulses among the inputs add to x.
        faults: see `Fault`.
        looks_back: whether the first event judges times just before the start, so that one at the start still comes.
    """

    table: StateTable
    jump: ca.SX
    faults: list[Fault]
    looks_back: bool

    @cached_property
    def relations(self) -> list[int]:
        return self.table.where(lambda kind: kind.is_relation)

    @cached_property
    def initial(self) -> ca.SX:
        """1 until the first event is over. It is 0 for a model that has nothing but impulses."""
        names = self.table.names
        return self.table.x[names.index(hybrid.INITIAL)] if hybrid.INITIAL in names else ca.SX(0)

    @property
    def only_impulses(self) -> bool:
        return all(kind is Kind.CONTINUOUS for kind in self.table.kinds)


class Written(NamedTuple):
    """A model's equations, with a symbol in place of each comparison that makes events."""

    drifts: list[ca.SX]
    equations: ca.SX
    memories: list[Memory]
    resets: list[Reset]
    relations: list[Relation]


def written(model: "Model") -> Written:
    """A model without events keeps its comparisons, unless an algebraic loop latches."""
    drifts, equations = [model._drifts[name] for name in model._states], column(model._equations)
    memories, resets, found = list(model._memories.values()), list(model._resets), list(model._relations.values())
    x, z = (column([one.expression for one in group.values()]) for group in (model._states, model._algebraics))
    signals = [one.expression for one in (*model._inputs.values(), *model._delays.values())]
    varying, latching = column([x, z, model.time, *signals]), relations.latching(equations, z)

    def hold(expressions: ca.SX) -> ca.SX:
        expressions, new = relations.held(expressions, varying, column([x, z]))
        found.extend(new)
        return expressions

    if hybrid.IN_EVENT not in model._marks and (memories or model._discretes):
        follows, triggers = column([one.follows for one in memories]), column([one.trigger for one in resets])
        drift, equations, follows, triggers = each(hold, [column(drifts), equations, follows, triggers])
        drifts = [drift[i] for i in range(len(drifts))]
        memories = [replace(one, follows=follows[i]) for i, one in enumerate(memories)]
        resets = [replace(one, trigger=triggers[i]) for i, one in enumerate(resets)]
    elif latching:
        equations[latching] = hold(rows(equations, latching))
    if (found or memories or model._discretes) and hybrid.INITIAL not in model._memories:
        memories.append(initial_memory())
    return Written(drifts, equations, memories, resets, found)


def initial_memory() -> Memory:
    return Memory(hybrid.INITIAL, ca.SX.sym(hybrid.INITIAL), start=1.0, fixed=True, follows=ca.SX(0))


def relation_rows(found: list[Relation]) -> StateTable:
    x, left, right = (column([getattr(one, part) for one in found]) for part in ("expression", "left", "right"))
    return StateTable.of([one.name for one in found], [Kind(one.form) for one in found], x, left=left, right=right)


def tabulate(
    model: "Model", parts: Written, reduce: Callable[[ca.SX], ca.SX], x0: ca.SX, f: ca.SX, G: ca.SX
) -> tuple[StateTable, list[Fault]]:
    """The table in the order of states, discrete variables, memories and relations; and the resets that can conflict.

    `reduce` solves for the algebraic variables. `x0` covers all but the relations, and `f` and `G` the states.
    """
    named = [*model._states.values(), *model._discretes.values()]
    continuous = column([state.expression for state in model._states.values()])
    triggers, values, follows = each(
        reduce,
        [
            column([reset.trigger for reset in parts.resets]),
            column([reset.value for reset in parts.resets]),
            column([memory.follows for memory in parts.memories]),
        ],
    )
    resets = [replace(reset, trigger=triggers[i], value=values[i]) for i, reset in enumerate(parts.resets)]
    updates, changes = [], []
    for one in named:
        updates.append(one.expression)
        changes.append(ca.SX(0))
        for reset in (reset for reset in resets if reset.target == one.name):
            updates[-1] = ca.if_else(reset.trigger, reset.value, updates[-1])
            changes[-1] = ca.if_else(reset.trigger, _change(reset.value, one.expression, continuous), changes[-1])

    kinds = [Kind.CONTINUOUS] * len(model._states) + [Kind.DISCRETE] * len(model._discretes)
    kinds += [Kind.LEFT_LIMIT if memory.left_limit else Kind.DISCRETE for memory in parts.memories]
    others = len(kinds) - len(model._states)
    table = StateTable.of(
        [one.name for one in (*named, *parts.memories)],
        kinds,
        column([one.expression for one in (*named, *parts.memories)]),
        start=x0,
        drift=column([f, ca.SX.zeros(others)]),
        update=column([*updates, follows]),
        change=column([*changes, ca.SX.zeros(len(parts.memories))]),
        G=ca.vertcat(G, ca.SX(others, G.size2())),
    )
    return table.extended(relation_rows(parts.relations).mapped(reduce)), _conflicts(model, resets)


def _change(value: ca.SX, own: ca.SX, states: ca.SX) -> ca.SX:
    """`value` less `own`, written without the `states` if they cancel."""
    if is_affine(value, states) and ca.jacobian(value - own, states).is_zero():
        return ca.substitute(value, own, ca.SX(0))
    return value - own


def _conflicts(model: "Model", resets: list[Reset]) -> list[Fault]:
    """Two resets of one variable agree only if they give one value, and do not each build on its old one."""
    found = []
    for first, second in combinations(resets, 2):
        if first.target == second.target:
            own = model._quantities()[first.target].expression
            adding = depends(first.value, own) and depends(second.value, own)
            differ = ca.fabs(first.value - (own if adding else second.value)) > 0
            message = (
                f"At {{time}}, two resets of {first.target} conflict: the one when {first.text}, and the one when "
                f"{second.text}. Join them in one, or make their conditions exclude each other."
            )
            found.append(Fault(ca.logic_and(ca.logic_and(first.trigger, second.trigger), differ), message))
    return found


def with_guessed_relations(table: StateTable, declared: ca.SX) -> ca.SX:
    """The whole initial state, with a guess for each relation. The first event corrects it, and what follows from it.

    `declared` are the starts of the other rows as they were written, of which some are guesses themselves.
    """
    chosen = table.where(lambda kind: kind.is_relation)
    if not chosen:
        return table.start
    symbols = rows(table.x, chosen)
    live = column([relations.value_of(table.kinds[i].value, table.left[i], table.right[i]) for i in chosen])
    guess = ca.SX.zeros(len(chosen))
    if depends(table.start, symbols):
        others = rows(table.x, table.where(lambda kind: not kind.is_relation))
        guess = ca.substitute(ca.substitute(live, others, declared), table.x, ca.SX.zeros(len(table)))
    x0 = ca.substitute(table.start, symbols, guess)
    x0[chosen] = guess
    x0[chosen] = ca.substitute(live, table.x, x0)
    return x0


def depending_on(table: StateTable, symbols: ca.SX, among: list[int]) -> list[int]:
    """Those `among` the rows whose equations name any of the `symbols`, directly or through each other."""
    reached, needs, found = set(mentioned(symbols)), {i: set(table.needs(i)) for i in among}, []
    while new := [i for i in among if i not in found and needs[i] & reached]:
        found += new
        reached.update(table.x[i].element_hash() for i in new)
    return sorted(found)
