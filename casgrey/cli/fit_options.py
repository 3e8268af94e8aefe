"""The flags that say how to estimate, shared by every command that fits."""

import argparse
import ast
import contextlib
import dataclasses
from collections.abc import Sequence
from functools import cache
from typing import Any

from casgrey.errors import ModelError, listing
from casgrey.estimation.method import Method
from casgrey.estimation.options import SOLVERS
from casgrey.methods.registry import NAMES as NAMES_OF_METHODS
from casgrey.methods.registry import as_method, method_class
from casgrey.model.model import Model

NAMES: dict[str, Any] = {"action": "extend", "nargs": "+", "metavar": "NAME"}
PAIRS: dict[str, Any] = {"action": "extend", "nargs": "+", "default": [], "metavar": "NAME=VALUE"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("what to estimate")
    group.add_argument("--free", **NAMES, help="the parameters to estimate, by name or glob")
    group.add_argument("--fix", **PAIRS, help="hold parameters at these values")
    group.add_argument("--start", **PAIRS, help="search from these values")
    group.add_argument("--outputs", **NAMES, help="the variables that the data measures")
    group = parser.add_argument_group("the method")
    choices = f"{', '.join(NAMES_OF_METHODS)} (default: ekf if the model has diffusion, else ml)"
    group.add_argument("--method", help=choices)
    for name, (field, owners) in _settings().items():
        flag, summary = f"--{name.replace('_', '-')}", f"{', '.join(owners)}: {field.metadata['summary']}"
        if field.default is False:
            group.add_argument(flag, action="store_const", const=True, help=summary)
        else:
            group.add_argument(flag, type=_literal, metavar=field.metadata["metavar"], help=summary)
    group.add_argument("--setting", **PAIRS, help="any argument of the method's class, by its name")
    group = parser.add_argument_group("the solver")
    group.add_argument("--solver", choices=SOLVERS, help="ipopt makes every descent by IPOPT (default: auto)")
    group.add_argument("--solver-option", "--solver-options", **PAIRS, help="IPOPT's own options, such as tol=1e-6")
    group.add_argument(
        "--restarts", action=argparse.BooleanOptionalAction, help="try other starts on evidence of a local optimum"
    )
    group.add_argument(
        "--time-limit", type=float, metavar="SECONDS", help="for each fit; it then keeps the best so far"
    )


@cache
def _settings() -> dict[str, tuple[dataclasses.Field, list[str]]]:
    """Each setting that some method offers as a flag, and the names of those that have it."""
    found: dict[str, tuple[dataclasses.Field, list[str]]] = {}
    for name in NAMES_OF_METHODS:
        for field in dataclasses.fields(method_class(name)):
            if "summary" in field.metadata:
                found.setdefault(field.name, (field, []))[1].append(name)
    return found


def settings(args: argparse.Namespace) -> dict[str, Any]:
    """The arguments for a method's class that the flags give."""
    given = {key: getattr(args, key) for key in _settings() if getattr(args, key) is not None}
    return given | {name: _literal(text) for name, text in _split(args.setting, "--setting")}


def method(args: argparse.Namespace, model: Model) -> Method:
    kind = method_class(args.method) if args.method else type(as_method(None, model, args.free or ()))
    given, known = settings(args), [field.name for field in dataclasses.fields(kind)]  # type: ignore[arg-type]
    if foreign := [name for name in given if name not in known]:
        raise ModelError(f"{kind.__name__} has no setting {listing(foreign)}; it has {listing(known)}. See --method.")
    return kind(**given)


def keywords(args: argparse.Namespace) -> dict[str, Any]:
    """The `free`, `fixed`, `start` and `outputs` arguments of a fit, and those of `search`."""
    fixed, start = numbers(args.fix, "--fix"), numbers(args.start, "--start")
    return {"free": args.free, "fixed": fixed, "start": start, "outputs": args.outputs, **search(args)}


def search(args: argparse.Namespace) -> dict[str, Any]:
    """Those of `solver`, `solver_options`, `restarts` and `time_limit` that the flags give."""
    options = {name: _literal(text) for name, text in _split(args.solver_option, "--solver-option")}
    given = {key: getattr(args, key) for key in ("solver", "restarts", "time_limit")} | {
        "solver_options": options or None
    }
    return {key: value for key, value in given.items() if value is not None}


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
        with contextlib.suppress(ValueError):
            return int(text) if text.strip().isdigit() else float(text)  # such as 03, or inf
        return text
