"""The methods of a comparison, each made ready to fit. One that does not support the model is skipped."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from casgrey.errors import CasgreyError, ModelError
from casgrey.estimation.choice import Choice, choose
from casgrey.estimation.method import Method
from casgrey.estimation.options import SearchOptions
from casgrey.estimation.setup import Setup
from casgrey.methods.registry import as_method, classes
from casgrey.model.model import Model
from casgrey.studies import identity as identities


class ReadyMethod(NamedTuple):
    setup: Setup
    method: Method
    choice: Choice


def by_default() -> list[type[Method]]:
    """The methods that are compared unless the user names others."""
    return [kind for kind in classes() if kind.traits.compared_by_default]


def named(model: Model, methods: Any) -> dict[str, Method]:
    """By the name of its class, or with its settings too where several share that."""
    if isinstance(methods, Mapping):
        found = {str(name): as_method(method, model) for name, method in methods.items()}
    else:
        several = isinstance(methods, Iterable) and not isinstance(methods, str)
        every = [
            as_method(one, model) for one in (by_default() if methods is None else methods if several else [methods])
        ]
        counts, found = Counter(map(type, dict.fromkeys(every))), {}
        for k, method in enumerate(dict.fromkeys(every), 1):
            name = str(method) if counts[type(method)] > 1 else type(method).__name__
            found[f"{name} {k}" if name in found else name] = method
    if not found:
        raise ModelError("There is no method to compare. Name some, such as ['ml', 'ekf'].")
    return found


def prepare(
    model: Model,
    data: Any,
    methods: dict[str, Method],
    outputs: Any,
    choices: Mapping[str, Any],
    options: SearchOptions,
) -> tuple[dict[str, ReadyMethod], dict[str, str]]:
    """Those that can be fitted, and the reason for each of the others. If none can, that is an error."""
    ready, errors = {}, {}
    for name, method in methods.items():
        try:
            setup = Setup.of(model, data, method, outputs, options)
            choice = choose(setup, method, **choices)
            # What one method has no use for is no news here.
            ready[name] = ReadyMethod(setup, method, choice._replace(warnings=[]))
        except CasgreyError as error:
            errors[name] = error
    if not ready:
        raise next(iter(errors.values()))
    return ready, {name: str(error) for name, error in errors.items()}


def identity(methods: dict[str, Method], ready: dict[str, ReadyMethod]) -> dict[str, Any]:
    setup, method, _ = next(iter(ready.values()))
    found = identities.of_fit(setup, method)
    del found["method"]
    return found | {
        "methods": {name: identities.settings(method) for name, method in methods.items()},
        "free parameters": {name: one.setup.parameters.named(one.choice.free) for name, one in ready.items()},
        "values": identities.digest(one.choice.values for one in ready.values()),
    }
