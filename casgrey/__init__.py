"""Grey-box modelling: write a physical model, point it at measurements, and learn its parameters.

The names in `__all__` are the public interface. The subpackages are private.
"""

from importlib import import_module
from typing import Any

from casgrey.methods import FOLDERS as _METHODS

__version__ = "0.1.0"

# Imported on first use, so that the command line answers at once and a fit loads no plotting or cluster code.
_HOMES = {
    "CasgreyError": "errors",
    "DataError": "errors",
    "ModelError": "errors",
    "Model": "model.model",
    "Normal": "model.declarations",
    "load_model": "importers.loading",
    "Data": "data.table",
    "read_data": "data.reading",
    **{name: f"methods.{folder}.method" for name, folder in _METHODS.items()},
    "Fit": "estimation.result",
    "fit": "methods.fitting",
    "loglik": "methods.fitting",
    "simulate": "dynamics.simulation",
    "load_fit": "storage.fit",
    "Selection": "studies.selection",
    "stepwise": "studies.selection",
    "bootstrap": "studies.bootstrap",
    "profile": "studies.profile",
    "compare": "studies.comparison",
    "batch": "studies.batch",
    "optimize": "control.driver",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'casgrey' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"casgrey.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
