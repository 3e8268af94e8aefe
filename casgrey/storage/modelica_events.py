"""A model's events as Modelica: the variables that they hold, and their when-clauses."""

from collections.abc import Iterator

import casadi as ca

from casgrey.model import hybrid
from casgrey.model.declarations import Memory, Reset
from casgrey.model.graph import column, depends, mentioned, nodes
from casgrey.model.model import Model
from casgrey.model.relations import FLOOR
from casgrey.storage.notation import Notation, number

_LONGEST_NAME = 40  # characters of a condition that is used as the name of its memory


def has_events(model: Model) -> bool:
    return bool(model._resets or model._discretes or model._memories or model._relations or model._marks)


def events_of(text: Notation) -> "Events":
    """They teach `text` their symbols, so this comes before it writes any expression."""
    return (_AsRead if hybrid.IN_EVENT in text.model._marks else _AsDeclared)(text)


class Events:
    """The lines that each section of the flat class gains."""

    def __init__(self, text: Notation) -> None:
        self.text, self.model = text, text.model
        self.declarations: list[str] = []
        self.initial: list[str] = []
        self.equations: list[str] = []
        self._write()

    def _write(self) -> None:
        raise NotImplementedError

    def _when(self, branches: list[tuple[str, str]]) -> None:
        """A clause, from the condition and the statement of each branch."""
        for k, (condition, statement) in enumerate(branches):
            self.equations += [f"{'elsewhen' if k else 'when'} {condition} then", f"  {statement}"]
        self.equations.append("end when;")


class _AsDeclared(Events):
    """Those of `Model.when`, whose conditions and new values see the discrete variables as they were before."""

    def _write(self) -> None:
        model, text = self.model, self.text
        self._before = [ca.SX.sym("pre") for _ in model._discretes]
        for name, symbol in zip(model._discretes, self._before, strict=True):
            text.call(symbol, f"pre({text.name(name)})")
        for reset in (reset for reset in model._resets if reset.target in model._states):
            self._when([(self._condition(reset), f"reinit({text.name(reset.target)}, {self._value(reset)});")])
        for name in model._discretes:
            own = [(self._condition(reset), self._value(reset)) for reset in model._resets if reset.target == name]
            own = own or [("false", f"pre({text.name(name)})")]
            self._when([(condition, f"{text.name(name)} = {value};") for condition, value in own])

    def _as_before(self, expression: ca.SX) -> ca.SX:
        discretes = column([one.expression for one in self.model._discretes.values()])
        return ca.substitute(expression, discretes, column(self._before))

    def _value(self, reset: Reset) -> str:
        return self.text(self._as_before(reset.value))

    def _condition(self, reset: Reset) -> str:
        """The memory of a condition's last truth is declared after those of the `every` in it."""
        memory = [one for one in self.model._memories.values() if depends(reset.trigger, one.expression)][-1]
        holds = memory.follows
        condition = self._as_before(holds.dep(0) if holds.op() == ca.OP_NE and holds.dep(1).is_zero() else holds)
        ticks = mentioned(column([one.expression for one in self.model._memories.values()]))
        for node in nodes(condition, {ca.OP_LT, ca.OP_LE}):
            if node.dep(0).element_hash() in ticks:
                self.text.call(node, self._sample(node.dep(1)), is_condition=True)
            elif node.op() == ca.OP_LE and self._is_of_time_alone(node):
                # A time that comes just as the record begins is an event here, but not in Modelica.
                left, right = self.text(node.dep(0)), self.text(node.dep(1))
                coming = f"({left} <= {right} and not (initial() and {left} >= {right}))"
                self.text.call(node, coming, is_condition=True)
        return self.text.condition(condition)

    def _is_of_time_alone(self, node: ca.SX) -> bool:
        known = column([self.model.time, *(one.expression for one in self.model._parameters.values())])
        return depends(node, self.model.time) and mentioned(node).keys() <= mentioned(known).keys()

    def _sample(self, count: ca.SX) -> str:
        """From floor(max(periods, -0.5)), where the number of periods is linear in time."""
        time, larger = self.model.time, count.dep(0)
        periods = larger.dep(0) if depends(larger.dep(0), time) else larger.dep(1)
        period = 1 / ca.jacobian(periods, time)
        start = -ca.substitute(periods, time, ca.SX(0)) * period
        texts = (number(float(one) + 0.0, 15) if one.is_constant() else self.text(one) for one in (start, period))
        return f"sample({', '.join(texts)})"


class _AsRead(Events):
    """Those of the Modelica reader, which has made relations and memories of the when-clauses.

    A memory is pre() of a new variable that equals what it follows. A clause's activity is true for one pass of an
    event, so it can serve as the condition of a clause again.
    """

    def _write(self) -> None:
        model, text = self.model, self.text
        self._in_event = model._marks[hybrid.IN_EVENT].expression
        text.call(self._in_event, "1")
        relations = {text.name(f"relation {k}"): one for k, one in enumerate(model._relations.values(), 1)}
        for name, relation in relations.items():
            text.call(relation.expression, name, is_condition=relation.form != FLOOR)
        memories: dict[str, Memory] = {}
        for key, memory in model._memories.items():
            if key == hybrid.INITIAL:
                text.call(memory.expression, "initial()", is_condition=True)
                continue
            name = text.name(key.replace("pre(", "held(", 1) if len(key) <= _LONGEST_NAME else f"held {len(memories)}")
            memories[name] = memory
            text.call(memory.expression, f"pre({name})")

        held = {one.follows.element_hash() for one in memories.values() if self._is_choice(one.follows)}
        activities = {name: list(self._activities(one.follows, held)) for name, one in memories.items()}
        for name, memory in memories.items():
            if activities[name]:
                text.call(memory.follows, name)
        everything = column([*(one.follows for one in memories.values()), *(one.trigger for one in model._resets)])
        clauses = [node for node in nodes(everything, {ca.OP_MUL}) if self._is_activity(node)]
        for k, node in enumerate(clauses, 1):
            rises = node.dep(0) if node.dep(0).op() == ca.OP_LT else node.dep(1)
            self.declarations.append(f"Boolean 'clause {k}' = {text.condition(rises)};")
            text.call(node, f"'clause {k}'", is_condition=True)
        for name, relation in relations.items():
            left, right = text(relation.left), text(relation.right)
            rounds = relation.form == FLOOR
            value = f"integer({left})" if rounds else f"{left} {relation.form} {right}"
            self.declarations.append(f"{'Integer' if rounds else 'Boolean'} {name} = {value};")
        for name, memory in memories.items():
            self._memory(name, memory, activities[name])
        for reset in model._resets:
            self._when([(text.condition(reset.trigger), f"reinit({text.name(reset.target)}, {text(reset.value)});")])

    def _is_activity(self, node: ca.SX) -> bool:
        operands = [node.dep(i) for i in range(node.n_dep())] if node.op() == ca.OP_MUL else []
        in_event = any(ca.is_equal(operand, self._in_event) for operand in operands)
        return in_event and any(operand.op() == ca.OP_LT for operand in operands)

    def _is_choice(self, follows: ca.SX) -> bool:
        """Whether it is what a when-clause assigns: the branch that is active, or else its own last value."""
        own = [one.expression for one in self.model._memories.values() if ca.is_equal(one.follows, follows)]
        return depends(follows, self._in_event) and depends(follows, column(own))

    def _activities(self, follows: ca.SX, held: set[int]) -> Iterator[ca.SX]:
        """Of the clauses that assign it. Other variables that are `held` have clauses of their own."""
        stack, seen = [follows] if follows.element_hash() in held else [], set[int]()
        while stack:
            node = stack.pop()
            if self._is_activity(node):
                yield node
                continue
            operands = {node.dep(i).element_hash(): node.dep(i) for i in range(node.n_dep())}
            stack += [operand for key, operand in operands.items() if key not in seen and key not in held]
            seen |= operands.keys()

    def _memory(self, name: str, memory: Memory, activities: list[ca.SX]) -> None:
        text = self.text
        if memory.left_limit:
            self.declarations.append(f"Real {name} = {text(memory.follows)};")
            return
        if activities:
            conditions = ", ".join(["initial()", *map(text.condition, activities)])
            self._when([(f"{{{conditions}}}", f"{name} = {text.spelled_out(memory.follows)};")])
        else:  # outside a when-clause, only a truth or a whole number can be discrete
            self.equations.append(f"{name} = integer({text(memory.follows)});")
        self.declarations.append(f"{'discrete Real' if activities else 'Integer'} {name};")
        if not memory.solved:
            start = text(memory.start)
            self.initial.append(f"pre({name}) = {start if activities or start.isdigit() else f'integer({start})'};")
