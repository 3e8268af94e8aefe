"""The flags that say how to estimate, shared by every command that fits."""

import argparse
import ast
import dataclasses
from collections.abc import Sequence
from typing import Any

from casgrey.errors import ModelError, listing
from casgrey.estimation.method import Method
from casgrey.methods.registry import as_method, method_class
from casgrey.model.model import Model

_SETTINGS = ("huber", "initial_covariance", "initial_scale", "degree", "elements")
NAMES: dict[str, Any] = {"action": "extend", "nargs": "+", "metavar": "NAME"}
PAIRS: dict[str, Any] = {"action": "extend", "nargs": "+", "default": [], "metavar": "NAME=VALUE"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("what to estimate")
    group.add_argument("--free", **NAMES, help="the parameters to estimate, by name or glob")
    group.add_argument("--fix", **PAIRS, help="hold parameters at these values")
    group.add_argument("--start", **PAIRS, help="search from these values")
    group.add_argument("--outputs", **NAMES, help="the variables that the data measures")
    group = parser.add_argument_group("the method")
    group.add_argument("--method", help="oe, ml, ekf, amle or pem (default: ekf if the model has diffusion, else ml)")
    group.add_argument("--huber", type=float, metavar="C", help="ekf: the cut-off for outliers; CTSM uses 3")
    group.add_argument(
        "--initial-covariance",
        type=_literal,
        metavar="V[,V...]",
        help="ekf: the initial variance of all states, or each",
    )
    group.add_argument("--initial-scale", type=float, metavar="K", help="ekf: scales the default initial covariance")
    group.add_argument("--degree", type=int, help="oe, ml: collocation points per element")
    group.add_argument("--elements", type=int, help="oe, ml: elements per sample interval (default: as needed)")
    group.add_argument("--setting", **PAIRS, help="any other argument of the method's class")


def settings(args: argparse.Namespace) -> dict[str, Any]:
    """The arguments for a method's class that the flags give."""
    given = {key: getattr(args, key) for key in _SETTINGS if getattr(args, key) is not None}
    return given | {name: _literal(text) for name, text in _split(args.setting, "--setting")}


def method(args: argparse.Namespace, model: Model) -> Method:
    kind = method_class(args.method) if args.method else type(as_method(None, model, args.free or ()))
    given, known = settings(args), [field.name for field in dataclasses.fields(kind)]  # type: ignore[arg-type]
    if foreign := [name for name in given if name not in known]:
        raise ModelError(f"{kind.__name__} has no setting {listing(foreign)}; it has {listing(known)}. See --method.")
    return kind(**given)


def keywords(args: argparse.Namespace) -> dict[str, Any]:
    """The `free`, `fixed`, `start` and `outputs` arguments of a fit."""
    fixed, start = numbers(args.fix, "--fix"), numbers(args.start, "--start")
    return {"free": args.free, "fixed": fixed, "start": start, "outputs": args.outputs}


def numbers(pairs: Sequence[str], flag: str) -> dict[str, float]:
    found = {}
    for name, text in _split(pairs, flag):
        try:
            found[name] = float(text)
        except ValueError:
            raise ModelError(f"{flag} {name}= needs a number, such as 1.5 or 2e-3, not '{text}'.") from None
    return found


def _split(pairs: Sequence[str], flag: str) -> list[tuple[str, str]]:
    if bare := [pair for pair in pairs if "=" not in pair]:
        raise ModelError(f"{flag} takes NAME=VALUE, but got '{bare[0]}'.")
    return [(name.strip(), text) for name, _, text in (pair.rpartition("=") for pair in pairs)]


def _literal(text: str) -> Any:
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text
