"""Find an estimator by its name, and choose the default one. The list itself is `casgrey.methods.FOLDERS`."""

from collections.abc import Iterable
from importlib import import_module
from typing import Any

from casgrey.errors import ModelError, listing
from casgrey.estimation.method import Method, ProcessNoise
from casgrey.methods import FOLDERS
from casgrey.model.model import Model

NAMES = tuple(name.lower() for name in FOLDERS)  # as users write them, in the order that `compare` shows them


def method_class(name: str) -> type[Method]:
    """The class that is registered under `name`, in any case."""
    if name.upper() not in FOLDERS:
        raise ModelError(f"There is no method '{name}'. The choices are {listing(NAMES)}.")
    return getattr(import_module(f"casgrey.methods.{FOLDERS[name.upper()]}.method"), name.upper())


def classes() -> list[type[Method]]:
    return [method_class(name) for name in NAMES]


def is_registered(method: Method) -> bool:
    """False for a user's subclass, whose name would not lead back to it."""
    name = type(method).__name__
    return name in FOLDERS and method_class(name) is type(method)


def as_method(method: Any, model: Model, named: Iterable[Any] = ()) -> Method:
    """The method that a user gave as an instance, a class, a name or None.

    The default is the EKF where the model declares diffusion, or the `named` parameters bring some in, and else ML.
    """
    if method is None:
        noisy = model._system().declares_diffusion or any(".diffusion" in str(name) for name in named)
        method = "ekf" if noisy else "ml"
    if isinstance(method, str):
        method = method_class(method)
    if isinstance(method, type) and issubclass(method, Method):
        method = method()
    if not isinstance(method, Method):
        raise ModelError(f"The method must be one such as casgrey.EKF(), or its name, not {method!r}.")
    return method


def with_diffusion(method: Method) -> Method:
    """A method whose likelihood can test the model's diffusion: `method` if it is one, and else the EKF."""
    if method.traits.likelihood and method.traits.process_noise is ProcessNoise.MODELLED:
        return method
    return method_class("ekf")()
