"""Every parameter of an estimation in one vector, with a copy for each experiment of those that differ between them."""

import copy
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from typing import Any

import casadi as ca
import numpy as np

from casgrey.dynamics.priors import Priors
from casgrey.errors import ModelError, listing, suggestion
from casgrey.model.declarations import Parameter, check_bounds, number
from casgrey.model.graph import depends, mentioned
from casgrey.model.system import System

_IMPLICIT = ("start", "diffusion", "variance", "dispersion", "gain")


def _groups(record: Parameter, experiments: list[str]) -> list[str | None]:
    """For each experiment, whose copy of the parameter it has. None is everybody's."""
    if (
        record.groups
        and len(experiments) > 1
        and (strays := [name for name in experiments if name not in record.groups])
    ):
        raise ModelError(
            f"per_experiment= of '{record.name}' gives no group for the experiment {listing(strays)}. Add it."
        )
    return [(record.groups or {}).get(name, name) if record.per_experiment else None for name in experiments]


class Parameters:
    """Arrays over all parameters. `values[slots[k]]` is the system's p in experiment k.

    With several experiments, a copy is named as in "T.start[monday]", and its `base` is "T.start". `extra` parameters
    are a method's own. `kinds` are as in Parameter, and `roles` as in System.
    """

    def __init__(self, system: System, experiments: Sequence[str], extra: Sequence[Parameter] = ()) -> None:
        self._system, self.experiments = system, list(experiments)
        records = [*system.parameters, *extra]
        groups = [_groups(record, self.experiments) for record in records]
        copies = [list(dict.fromkeys(own)) for own in groups]
        origin = np.repeat(np.arange(len(records)), [len(own) for own in copies])
        first = np.cumsum([0, *map(len, copies)])
        offsets = [[copies[j].index(group) for group in groups[j]] for j in range(system.np)]
        self.slots = first[: system.np] + np.array(offsets, dtype=int).reshape(system.np, len(experiments)).T

        every = [records[i] for i in origin]
        self.bases = [record.name for record in every]
        self.owners = [owner for own in copies for owner in own]
        self.names = [
            f"{base}[{owner}]" if owner is not None and len(experiments) > 1 else base
            for base, owner in zip(self.bases, self.owners, strict=True)
        ]
        self.units, self.descriptions = [r.unit for r in every], [r.description for r in every]
        self.kinds = np.array([record.kind for record in every], dtype=str)
        self.roles = np.array([*system.roles, *["mean"] * len(extra)], dtype=str)[origin]
        self.logarithms = np.array([*system.logarithms, *[False] * len(extra)], dtype=bool)[origin]
        self.declared_values = np.array([record.value for record in every], dtype=float)
        self.declared_free = np.array([record.free for record in every], dtype=bool)
        self.lower, self.upper = (np.array([getattr(r, key) for r in every], dtype=float) for key in ("min", "max"))
        # A parameter that is a dead time by itself cannot be negative.
        self.dead_times = np.array(
            [any(ca.is_equal(r.expression, lag.time) for lag in system.lags) for r in every], bool
        )
        self.lower = np.where(self.dead_times & (self.declared_values >= 0), np.maximum(self.lower, 0), self.lower)
        self.nominal = np.array([record.nominal or np.nan for record in every], dtype=float)
        self._priors = self._make_priors(every, system.model._correlations)

    def __len__(self) -> int:
        return len(self.names)

    def _make_priors(self, records: list[Parameter], correlations: Mapping[tuple[str, str], float]) -> Priors:
        priors = {i: record.prior for i, record in enumerate(records) if record.prior is not None}
        pairs = {}
        for i, j in product(priors, priors) if correlations else []:
            together = None in (self.owners[i], self.owners[j]) or self.owners[i] == self.owners[j]
            if together and (self.bases[i], self.bases[j]) in correlations:
                pairs[i, j] = correlations[self.bases[i], self.bases[j]]
        made = Priors(len(records), priors, pairs)
        if pairs and np.linalg.eigvalsh(made.correlation)[0] < 1e-12:
            names = dict.fromkeys(name for pair in correlations for name in pair)
            raise ModelError(f"The correlations between the priors of {listing(names)} contradict each other.")
        return made

    def prior(self, free: np.ndarray) -> Priors:
        """Those of the free parameters."""
        return self._priors.of(free)

    def with_drawn_priors(self, values: np.ndarray, rng: np.random.Generator) -> "Parameters":
        """The same, with the priors' centres drawn as if they were readings of these true `values`."""
        other = copy.copy(self)
        other._priors = self._priors.drawn(values, rng)
        return other

    def with_loose_priors(self, means: np.ndarray, stds: np.ndarray, chosen: np.ndarray) -> "Parameters":
        """The same, with an independent prior on each of the `chosen` that has none."""
        other, new = copy.copy(self), np.setdiff1d(np.flatnonzero(chosen), self._priors.places)
        other._priors = self._priors.extended(new.tolist(), means[new], stds[new])
        return other

    def find(self, pattern: str) -> list[int]:
        """The parameters that a name, or a glob with * and ?, stands for.

        A glob takes in implicit parameters only if it ends in their kind, as "*.start" does. An array's name stands
        for all its elements.
        """
        if not isinstance(pattern, str):
            raise ModelError(f"Parameters are named by text, such as 'R', not by {pattern!r}.")
        spellings = list(zip(self.names, self.bases, map("{}[{}]".format, self.bases, self.owners), strict=True))
        found = [i for i, names in enumerate(spellings) if pattern in names]
        if not found and set(pattern) & set("*?"):
            glob = re.compile(re.escape(pattern).replace(r"\*", ".*").replace(r"\?", "."))
            found = [
                i
                for i, (names, kind) in enumerate(zip(spellings, self.kinds, strict=True))
                if (kind not in _IMPLICIT or f".{kind}" in pattern) and any(map(glob.fullmatch, names[:2]))
            ]
        if not found:
            parts = re.sub(r"(?<=\d,) +", "", pattern).split(".")
            array = re.compile(r"\.".join(re.escape(part) + r"(\[[\d,]+\])?" for part in parts))
            found = [i for i, base in enumerate(self.bases) if array.fullmatch(base)]
        if not found:
            raise ModelError(self._why_not(pattern))
        return found

    def _why_not(self, name: str) -> str:
        s, (owner, _, kind) = self._system, name.rpartition(".")
        if s.simulator is not None and (reason := s.simulator.why_no_parameter(name)):
            return reason
        if f"{name}.start" in self.bases:
            return f"'{name}' is a state, not a parameter. Its initial value is '{name}.start'."
        given = None
        if name in s.variables and not depends(s.variables[name], ca.vertcat(s.x, s.u, s.t)):
            given = s.variables[name]
        elif owner in s.states and kind in ("start", "diffusion"):
            given = (s.x0 if kind == "start" else s.G)[s.states.index(owner), :]
        elif owner in s.outputs and kind == "variance":
            given = s.S[s.outputs.index(owner), s.outputs.index(owner)]
        if given is not None:
            sources = [symbol.name() for symbol in mentioned(given).values() if symbol.name() in self.bases]
            if sources:
                return f"'{name}' follows from {listing(sources)}, and is no parameter. Name what it follows from."
            return f"The model itself sets '{name}', so it is no parameter. To change it, change the model."
        hint = suggestion(name, dict.fromkeys(self.bases + self.names))
        if name in s.quantities:
            return f"'{name}' follows from the equations or the data, and is no parameter. {hint}"
        if re.search(r"[, ]", re.sub(r"\[.*?\]|'.*?'", "", name)):
            hint = "Give each name by itself, as in ['R', 'C'] (--free R C)."
        elif s.model._origin and not hint.endswith("?"):
            hint += " Constants, Integers and Booleans can be changed only in the file."
        return f"The model has no parameter '{name}'. {hint}"

    def mask(self, patterns: Iterable[str] | str) -> np.ndarray:
        chosen = np.zeros(len(self), dtype=bool)
        for pattern in [patterns] if isinstance(patterns, str) else patterns:
            chosen[self.find(pattern)] = True
        return chosen

    def assign(self, values: np.ndarray, given: Any, what: str) -> np.ndarray:
        """Write the mapping `given`, the argument `what`, into `values`, and return which it set."""
        if given is not None and not hasattr(given, "items"):
            raise ModelError(f"{what}= must map names to values, as in {{'R': 5}}, but is {given!r}.")
        chosen = np.zeros(len(self), dtype=bool)
        found = [(self.find(name), name, value) for name, value in ({} if given is None else given).items()]
        for indices, name, value in sorted(found, key=lambda item: -len(item[0])):  # the more specific name wins
            values[indices] = number(value, f"The value of '{name}' in {what}=")
            chosen[indices] = True
        for i in np.flatnonzero(chosen):
            check_bounds(self.names[i], values[i], self.lower[i], self.upper[i])
        return chosen

    def named(self, mask: np.ndarray) -> list[str]:
        return [self.names[i] for i in np.flatnonzero(mask)]
