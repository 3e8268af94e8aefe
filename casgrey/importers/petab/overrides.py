"""Quantities that the tables set to one thing here and another there: by condition, or by measurement."""

from collections.abc import Callable, Hashable, Mapping

import casadi as ca

from casgrey.errors import DataError, suggestion
from casgrey.importers.petab.tables import Value
from casgrey.model.model import Model


class Override:
    """What stands for `name` in each of some cases, which are conditions or rows.

    Where the cases differ, inputs tell them apart: `name.value` holds a number, and `name.is.p` is 1 where the
    parameter p applies. `columns` has each input's value by case.
    """

    def __init__(self, model: Model, name: str, cases: Mapping[Hashable, Value]) -> None:
        self._model, self._name, self._cases = model, name, cases
        self.columns: dict[str, dict[Hashable, float]] = {}

    def expression(self, default: Callable[[], ca.SX]) -> ca.SX:
        """`default` gives what holds in the blank cases."""
        choices = list(dict.fromkeys(self._cases.values()))
        if len(choices) == 1:
            return self._meaning(choices[0], default)
        total = ca.SX(0)
        numbers = {case: value if isinstance(value, float) else 0.0 for case, value in self._cases.items()}
        if any(numbers.values()):
            total += self._input(f"{self._name}.value", numbers)
        for choice in (choice for choice in choices if not isinstance(choice, float)):
            applies = {case: float(value == choice) for case, value in self._cases.items()}
            total += self._input(f"{self._name}.is.{choice or 'unset'}", applies) * self._meaning(choice, default)
        return total

    def _meaning(self, value: Value, default: Callable[[], ca.SX]) -> ca.SX:
        if not isinstance(value, str):
            return default() if value is None else ca.SX(value)
        known = self._model._parameters
        if value not in known:
            raise DataError(
                f"{self._name} is set to '{value}', which is neither a number nor in the parameter table. "
                f"{suggestion(value, known)}"
            )
        return known[value].expression

    def _input(self, name: str, values: dict[Hashable, float]) -> ca.SX:
        if name not in self.columns:
            self.columns[name] = values
            self._model.input(name)
        return self._model._inputs[name].expression
