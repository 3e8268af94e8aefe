"""How to search: the settings that every method shares, and that every study passes on to its fits."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np

from casgrey.errors import ModelError
from casgrey.numerics import nlp

SOLVERS = ("auto", "ipopt")


@dataclass(frozen=True)
class SearchOptions:
    """The arguments of `fit` that have these names. They are checked once, here."""

    solver: str = "auto"
    solver_options: Mapping[str, Any] = field(default_factory=dict)
    restarts: bool = True
    time_limit: float | None = None
    max_iterations: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.solver, str) or self.solver.lower() not in SOLVERS:
            raise ModelError(f"solver (--solver) must be 'auto' or 'ipopt', not {self.solver!r}.")
        if not isinstance(self.restarts, bool | np.bool_):
            raise ModelError(
                f"restarts must be True or False, not {self.restarts!r}. For a number of random starts, use starts=."
            )
        if self.time_limit is not None and not _is_positive(self.time_limit):
            raise ModelError(f"time_limit (--time-limit) must be a number of seconds above 0, not {self.time_limit!r}.")
        if self.max_iterations is not None:
            check_count(self.max_iterations, "max_iterations")
        # As plain values, which JSON can hold and which the caller cannot change afterwards.
        unlimited = self.time_limit is None or self.time_limit == np.inf
        plain = {
            "solver": self.solver.lower(),
            "solver_options": nlp.checked_options(self.solver_options),
            "restarts": bool(self.restarts),
            "time_limit": None if unlimited else float(self.time_limit or 0),
            "max_iterations": None if self.max_iterations is None else int(self.max_iterations),
        }
        for name, value in plain.items():
            object.__setattr__(self, name, value)

    @staticmethod
    def of(
        solver: str = "auto",
        solver_options: Mapping[str, Any] | None = None,
        restarts: bool = True,
        time_limit: float | None = None,
        max_iterations: int | None = None,
    ) -> "SearchOptions":
        """From a public function's arguments, where `solver_options` may be None."""
        options = {} if solver_options is None else solver_options
        return SearchOptions(solver, options, restarts, time_limit, max_iterations)

    def followed_up(self, **changes: Any) -> "SearchOptions":
        """For the refits that follow a fit: its options, but for the `changes` that are not None.

        A cap on the iterations suited that one fit's start, and is dropped.
        """
        return replace(self, max_iterations=None, **{name: new for name, new in changes.items() if new is not None})

    def identity(self) -> dict[str, Any] | None:
        """What a study that resumes must keep. None for the defaults. A time limit may change."""
        kept = {"solver": self.solver, "solver_options": dict(self.solver_options), "restarts": self.restarts}
        return None if kept == {"solver": "auto", "solver_options": {}, "restarts": True} else kept


def _is_positive(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and float(value) > 0


def check_count(count: Any, name: str) -> None:
    if not isinstance(count, int | np.integer) or count < 1:
        raise ModelError(f"{name} must be a whole number from 1 up, not {count!r}.")
