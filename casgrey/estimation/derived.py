"""Quantities that follow from the parameters alone, such as a time constant, and their errors."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import pandas as pd
from scipy import special

from casgrey.errors import ModelError, listing, suggestion
from casgrey.estimation.record import FitRecord
from casgrey.estimation.region import Errors, region_of
from casgrey.model.declarations import expression
from casgrey.model.graph import column, depends, mentioned
from casgrey.model.system import System

_TRIALS, _DECADES = 400, 12  # points at which a quantity's sign is tried, and how far they lie from the estimates


class Formula(NamedTuple):
    """A derived quantity as a `value` in the system's parameters. It has a copy for each experiment that differs."""

    name: str
    value: ca.SX
    slots: np.ndarray  # where the system's parameters stand among all values
    unit: str = ""
    description: str = ""


class Derived:
    """The quantities that `names` asks for, as in `Fit.derived`, as a function of all the parameters' values."""

    def __init__(self, record: FitRecord, names: Any) -> None:
        self._record, self.formulas = record, _formulas(record, names)
        self.names = [one.name for one in self.formulas]
        self.symbols = ca.SX.sym("values", len(record.solution.values))
        p = record.setup.system.p
        parts = [ca.substitute(one.value, p, self.symbols[one.slots.tolist(), 0]) for one in self.formulas]
        self.expression = ca.densify(column(parts))
        self._function = ca.Function("derived", [self.symbols], [self.expression])

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """For `values` (all,) or (points, all): (names,) or (points, names)."""
        shape = *values.shape[:-1], len(self.names)
        return self._function(values.T).full().T.reshape(shape) if values.size and self.names else np.empty(shape)

    @property
    def estimated(self) -> np.ndarray:
        """Which of them depend on a free parameter."""
        free = self.symbols[np.flatnonzero(self._record.solution.free).tolist(), 0]
        return np.array([depends(self.expression[i], free) for i in range(len(self.names))], dtype=bool)

    def errors(self) -> Errors:
        if not self.names:  # which spares the runs of an FMU
            return Errors(np.zeros(0), np.zeros(0, dtype=bool), np.zeros(0, dtype=bool))
        return region_of(self._record).errors(self)

    def ranges(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most that each can be: a parameter's bounds, or zero where the bounds settle the sign."""
        table, solution = self._record.setup.parameters, self._record.solution
        rng, shape = np.random.default_rng(0), (_TRIALS, len(table))
        decades = rng.uniform(-1, 1, shape) * rng.uniform(0, _DECADES, (_TRIALS, 1))
        points = solution.typical * 10**decades * np.where(table.lower >= 0, 1, rng.choice([-1, 1], shape))
        found = self(np.where(solution.free, points.clip(table.lower, table.upper), solution.values))
        found = np.vstack([found, self(solution.values)])
        lower, upper = np.where((found < 0).any(axis=0), -np.inf, 0), np.where((found > 0).any(axis=0), np.inf, 0)
        for i in (i for i in range(len(self.names)) if self.expression[i].is_symbolic()):
            j = list(mentioned(self.symbols)).index(self.expression[i].element_hash())
            lower[i], upper[i] = table.lower[j], table.upper[j]
        return lower, upper

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """See `Fit.derived`."""
        solution, errors, (least, most) = self._record.solution, self.errors(), self.ranges()
        estimates, freedom = self(solution.values), max(self._record.problem.nobs - solution.free.sum(), 1)
        reach = special.stdtrit(freedom, (1 + level) / 2) * errors.stderr
        columns = {
            "estimate": estimates,
            "stderr": errors.stderr,
            "lower": np.maximum(estimates - reach, least),
            "upper": np.minimum(estimates + reach, most),
        }
        frame = pd.DataFrame(columns, pd.Index(self.names, dtype=str))
        frame.attrs["remarks"] = {
            name: remark for name, remark in zip(self.names, errors.remarks, strict=True) if remark
        }
        return frame


def _formulas(record: FitRecord, names: Any) -> list[Formula]:
    system = record.setup.system
    if names is None:
        every = [one for name in _constants(system) for one in _named(record, name)]
        return [one for one in every if depends(one.value, _among(system, record.solution.free[one.slots]))]
    if isinstance(names, Mapping):
        found = [_copies(record, str(name), _written(system, str(name), value)) for name, value in names.items()]
    else:
        asked = list(names) if isinstance(names, Iterable) and not isinstance(names, str | ca.SX) else [names]
        found = [_matching(record, name) for name in asked]
    return list({one.name: one for group in found for one in group}.values())


def _among(system: System, chosen: np.ndarray) -> ca.SX:
    return system.p[np.flatnonzero(chosen).tolist(), 0]


def _constants(system: System) -> list[str]:
    varying = ca.vertcat(system.x, system.u, system.t)
    return system.built(
        "constants", lambda: [k for k, value in system.variables.items() if not depends(value, varying)]
    )


def _named(record: FitRecord, name: str) -> list[Formula]:
    system = record.setup.system
    quantity = system.quantities[name]
    return _copies(record, name, system.variables[name], quantity.unit, quantity.description)


def _copies(record: FitRecord, name: str, value: ca.SX, unit: str = "", description: str = "") -> list[Formula]:
    """One, unless it depends on parameters that differ between the experiments."""
    system, table = record.setup.system, record.setup.parameters
    used = np.array([depends(value, system.p[j]) for j in range(system.np)], dtype=bool)
    first: dict[bytes, Formula] = {}
    for experiment, slots in zip(table.experiments, table.slots, strict=True):
        owners = {table.owners[i] for i in slots[used]} - {None}
        owner = owners.pop() if len(owners) == 1 else experiment  # a group of experiments has its own name
        first.setdefault(slots[used].tobytes(), Formula(f"{name}[{owner}]", value, slots, unit, description))
    found = list(first.values())
    return found if len(found) > 1 else [found[0]._replace(name=name)]


def _matching(record: FitRecord, pattern: Any) -> list[Formula]:
    """What a name or a glob stands for: variables, the elements of an array, or else parameters."""
    system, table = record.setup.system, record.setup.parameters
    if not isinstance(pattern, str):
        raise ModelError(
            f"Derived quantities are named by text, such as 'tau', not by {pattern!r}. "
            "Give an expression a name, as in {'tau': R * C}."
        )
    constants = _constants(system)
    if pattern in constants:
        return _named(record, pattern)
    glob = re.compile(re.escape(pattern).replace(r"\*", ".*").replace(r"\?", ".") + r"(\[[^]]*\])?")
    every = [one for name in constants for one in _named(record, name)]
    if found := [one for one in every if glob.fullmatch(one.name)]:
        return found
    if pattern in system.variables:
        remedy = f"If it follows from the parameters alone, give its formula, as in {{'{pattern}': m['R'] * m['C']}}."
        system.require_equations(f"Deriving '{pattern}'", remedy)
    if pattern in system.variables or pattern in system.inputs:
        raise ModelError(
            f"'{pattern}' varies in time, so it does not follow from the parameters alone. "
            "For its course and its uncertainty, use fit.predict(parameters=True)."
        )
    try:
        places = [i for i in table.find(pattern) if i in table.slots]
    except ModelError:
        places = []
    if not places:
        hint = suggestion(pattern, [*constants, *record.free_names])
        if not hint.endswith("?"):
            hint += " To add one, declare it in the model as a variable, or in Modelica as a dependent parameter."
        raise ModelError(f"The model has no derived quantity or parameter '{pattern}'. {hint}")
    found = []
    for i in places:
        k, j = np.argwhere(table.slots == i)[0].tolist()
        found.append(Formula(table.names[i], system.p[j], table.slots[k], table.units[i], table.descriptions[i]))
    return found


def _written(system: System, name: str, value: Any) -> ca.SX:
    """The user's expression in the system's parameters. Symbols go by their names, so a loaded fit takes them too."""
    value = expression(value, f"The derived quantity '{name}'")
    known = {parameter.name: parameter.expression for parameter in system.parameters}
    known |= {constant: system.variables[constant] for constant in _constants(system)}
    symbols = list(mentioned(value).values())
    if others := [symbol.name() for symbol in symbols if symbol.name() not in known]:
        raise ModelError(f"'{name}' must follow from the parameters alone, but it depends on {listing(others)}.")
    return ca.substitute(value, column(symbols), column([known[symbol.name()] for symbol in symbols]))
