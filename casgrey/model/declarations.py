"""The records that a model keeps of what was declared, and the checks on their numbers."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca

from casgrey.errors import ModelError, suggestion


@dataclass(frozen=True)
class Normal:
    """A Gaussian prior on a parameter, with its `mean` and standard deviation `std` in the parameter's unit."""

    mean: float
    std: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "mean", number(self.mean, "The mean of a prior"))
        object.__setattr__(self, "std", number(self.std, "The std of a prior"))
        if self.std <= 0:
            raise ModelError(f"The std of a prior must be above zero, not {self.std:g}. For a known value, fix it.")


@dataclass(frozen=True)
class LogNormal:
    """A prior on a positive parameter, whose logarithm is normal around that of `median`, with the deviation `sigma`.

    A `sigma` of 0.7 means within a factor of two. The estimate is the peak of the density of the parameter itself.
    """

    median: float
    sigma: float

    def __post_init__(self) -> None:
        for name in ("median", "sigma"):
            object.__setattr__(self, name, number(getattr(self, name), f"The {name} of a prior"))
            if getattr(self, name) <= 0:
                raise ModelError(f"The {name} of a log-normal prior must be above zero, not {getattr(self, name):g}.")


@dataclass(frozen=True)
class Laplace:
    """PEtab's prior, with -log density |z| + tilt z, where z = (the value or its logarithm - location) / scale."""

    location: float
    scale: float
    logarithmic: bool = False
    tilt: float = 0.0


class Noise(NamedTuple):
    """How an output's readings scatter. `dof` is Student's."""

    distribution: str = "normal"
    dof: float = 4.0


DISTRIBUTIONS = ("normal", "lognormal", "student", "laplace", "loglaplace", "poisson", "negative_binomial")
COUNTS = ("poisson", "negative_binomial")


@dataclass(frozen=True, eq=False)
class Quantity:
    """Anything with a name. `expression` is its own symbol, or what it equals."""

    name: str
    expression: ca.SX
    unit: str = ""
    description: str = ""
    min: float = -math.inf
    max: float = math.inf
    nominal: float | None = None


@dataclass(frozen=True, eq=False)
class Parameter(Quantity):
    """`kind` is "declared", or for an implicit parameter "start", "diffusion", "variance" or "dispersion".

    `groups` maps experiments to the name of the value that they share, for one that is `per_experiment`.
    """

    value: float = 0.0
    free: bool = True
    prior: Normal | LogNormal | Laplace | None = None
    per_experiment: bool = False
    kind: str = "declared"
    groups: dict[str, str] | None = None


@dataclass(frozen=True, eq=False)
class Unknown(Quantity):
    """A state or an algebraic variable.

    Where `solved`, equations determine it and `start` is only a guess. Where `steady`, it settles from `start`.
    """

    start: Any = 0.0
    fixed: bool = False
    solved: bool = False
    steady: bool = False


@dataclass(frozen=True, eq=False)
class Output(Quantity):
    variance: ca.SX | None = None
    distribution: str = "normal"
    dof: float = 4.0
    average: bool = False


@dataclass(frozen=True, eq=False)
class Memory(Unknown):
    """A hidden value that is kept from one event to the next, as Modelica's pre(v) is. At an event it takes `follows`.

    A `left_limit` also takes it as an event begins, and so holds what a continuous variable was just before.
    """

    follows: Any = None
    left_limit: bool = False


@dataclass(frozen=True, eq=False)
class Relation(Quantity):
    """The value of `left < right`, `left <= right` or `floor(left)`, as `form` says, held between events."""

    form: str = "<"
    left: Any = None
    right: Any = None


@dataclass(frozen=True, eq=False)
class Delay(Quantity):
    """What `signal` was `lag` earlier. Among a model's `_rests`, it has no lag and is what `signal` settles to."""

    signal: Any = None
    lag: Any = None


@dataclass(frozen=True, eq=False)
class Reset:
    """Where `trigger` holds in an event, the state or discrete variable `target` takes `value`. `text` says when."""

    trigger: ca.SX
    target: str
    value: ca.SX
    text: str


def number(value: Any, what: str, finite: bool = True) -> float:
    try:
        result = math.nan if isinstance(value, str | bytes) else float(value)
    except (TypeError, ValueError, RuntimeError):
        result = math.nan
    if math.isnan(result) or (finite and math.isinf(result)):
        raise ModelError(f"{what} must be a finite number, not {value!r}.")
    return result


def expression(value: Any, what: str) -> ca.SX:
    try:
        result = ca.SX(value if isinstance(value, ca.SX | ca.DM) else float(value) if _is_real(value) else value)
    except (TypeError, NotImplementedError, RuntimeError):
        raise ModelError(
            f"{what} must be a number or an expression of the model's symbols, not a {type(value).__name__}."
        ) from None
    if result.shape != (1, 1):
        raise ModelError(f"{what} must be a scalar, but has the shape {result.shape}. Declare each element by itself.")
    return ca.densify(result)


def residual(lhs: Any, rhs: Any) -> ca.SX:
    """What is zero where `lhs` = `rhs`. A lone `a == b` means a = b, although its value is zero where they differ."""
    result = expression(lhs, "The left side") - expression(rhs, "The right side")
    if result.op() in (ca.OP_LT, ca.OP_LE, ca.OP_NE):
        raise ModelError(f"{result} is no equation. Give the two sides, or state a condition with require().")
    return result.dep(0) - result.dep(1) if result.op() == ca.OP_EQ else result


def attributes(name: str, unit: Any, description: Any, lower: Any, upper: Any, nominal: Any) -> dict[str, Any]:
    """The checked fields that every quantity has."""
    lower = -math.inf if lower is None else number(lower, f"The min of '{name}'", finite=False)
    upper = math.inf if upper is None else number(upper, f"The max of '{name}'", finite=False)
    if lower > upper:
        raise ModelError(f"The min of '{name}' ({lower:g}) is above its max ({upper:g}). Swap them.")
    if nominal is not None:
        nominal = abs(number(nominal, f"The nominal value of '{name}'")) or None
    return {
        "unit": str(unit or ""),
        "description": str(description or ""),
        "min": lower,
        "max": upper,
        "nominal": nominal,
    }


def noise_fields(name: str, variance: Any, distribution: Any, dof: Any, average: Any) -> dict[str, Any]:
    """The checked fields that say how the output `name` is read."""
    if not isinstance(distribution, str) or distribution not in DISTRIBUTIONS:
        raise ModelError(f"The output '{name}' cannot be {distribution!r}. {suggestion(distribution, DISTRIBUTIONS)}")
    if variance is not None:
        if distribution in COUNTS:
            raise ModelError(f"The counts '{name}' have no variance of their own, as their mean sets it. Leave it out.")
        variance = expression(variance, f"The variance of '{name}'")
        if variance.is_constant() and not float(variance) >= 0:
            raise ModelError(f"The variance of '{name}' must not be negative, but is {float(variance):g}.")
    if dof is not None and (distribution != "student" or not number(dof, f"The dof of '{name}'") > 0):
        raise ModelError(
            f"dof= is a number above zero, and is for distribution='student' only. Check that of '{name}'."
        )
    return {
        "variance": variance,
        "distribution": distribution,
        "dof": float(dof or Noise().dof),
        "average": bool(average),
    }


def check_bounds(name: str, value: float, lower: float, upper: float) -> None:
    if not lower <= value <= upper:
        raise ModelError(
            f"'{name}' starts at {value:g}, outside its bounds [{lower:g}, {upper:g}]. "
            "Start it inside them, or widen its min and max."
        )


def _is_real(value: Any) -> bool:
    return hasattr(value, "__float__") and not isinstance(value, ca.MX)
