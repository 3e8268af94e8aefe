"""Grey-box modelling: write a physical model, point it at measurements, and learn its parameters.

The names in `__all__` are the public interface. The subpackages are private.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from casgrey.methods import FOLDERS as _METHODS

__version__ = "0.2.0"

if TYPE_CHECKING:
    # What editors and type checkers see. tests/test_interface.py holds it to the list below.
    from casgrey.control.driver import optimize as optimize
    from casgrey.control.linearization import Linearization as Linearization
    from casgrey.control.result import Plan as Plan
    from casgrey.data.reading import read_data as read_data
    from casgrey.data.table import Data as Data
    from casgrey.dynamics.simulation import simulate as simulate
    from casgrey.errors import CasgreyError as CasgreyError
    from casgrey.errors import DataError as DataError
    from casgrey.errors import ModelError as ModelError
    from casgrey.estimation.result import Fit as Fit
    from casgrey.estimation.solution import FitWarning as FitWarning
    from casgrey.importers.loading import load_model as load_model
    from casgrey.importers.petab.loading import load_petab as load_petab
    from casgrey.importers.table import Table as Table
    from casgrey.methods.amle.method import AMLE as AMLE
    from casgrey.methods.collocation.method import ML as ML
    from casgrey.methods.collocation.method import OE as OE
    from casgrey.methods.ekf.method import EKF as EKF
    from casgrey.methods.fitting import fit as fit
    from casgrey.methods.fitting import loglik as loglik
    from casgrey.methods.pem.method import PEM as PEM
    from casgrey.methods.ukf.method import UKF as UKF
    from casgrey.model.declarations import LogNormal as LogNormal
    from casgrey.model.declarations import Normal as Normal
    from casgrey.model.model import Model as Model
    from casgrey.storage.fit import load_fit as load_fit
    from casgrey.studies.batch import Batch as Batch
    from casgrey.studies.batch import batch as batch
    from casgrey.studies.bootstrap import Bootstrap as Bootstrap
    from casgrey.studies.bootstrap import bootstrap as bootstrap
    from casgrey.studies.comparison import Comparison as Comparison
    from casgrey.studies.comparison import compare as compare
    from casgrey.studies.monte_carlo import MonteCarlo as MonteCarlo
    from casgrey.studies.profile import Profile as Profile
    from casgrey.studies.profile import profile as profile
    from casgrey.studies.selection import Selection as Selection
    from casgrey.studies.selection import stepwise as stepwise
    from casgrey.studies.structures import Structures as Structures
    from casgrey.studies.suggestions.improvement import Improvement as Improvement
    from casgrey.studies.suggestions.improvement import improve as improve
    from casgrey.studies.suggestions.result import Suggestions as Suggestions
    from casgrey.studies.suggestions.result import suggest as suggest
    from casgrey.validation.diagnosis import Validation as Validation
else:
    # Imported on first use, so that the command line answers at once and a fit loads no plotting or cluster code.
    _HOMES = {
        "CasgreyError": "errors",
        "DataError": "errors",
        "ModelError": "errors",
        "Model": "model.model",
        "Normal": "model.declarations",
        "LogNormal": "model.declarations",
        "load_model": "importers.loading",
        "load_petab": "importers.petab.loading",
        "Table": "importers.table",
        "Data": "data.table",
        "read_data": "data.reading",
        "Fit": "estimation.result",
        "FitWarning": "estimation.solution",
        "fit": "methods.fitting",
        "loglik": "methods.fitting",
        "simulate": "dynamics.simulation",
        "load_fit": "storage.fit",
        "Validation": "validation.diagnosis",
        "Linearization": "control.linearization",
        "Selection": "studies.selection",
        "stepwise": "studies.selection",
        "Suggestions": "studies.suggestions.result",
        "suggest": "studies.suggestions.result",
        "Improvement": "studies.suggestions.improvement",
        "improve": "studies.suggestions.improvement",
        "Bootstrap": "studies.bootstrap",
        "bootstrap": "studies.bootstrap",
        "Profile": "studies.profile",
        "profile": "studies.profile",
        "Comparison": "studies.comparison",
        "compare": "studies.comparison",
        "MonteCarlo": "studies.monte_carlo",
        "Structures": "studies.structures",
        "Batch": "studies.batch",
        "batch": "studies.batch",
        "Plan": "control.result",
        "optimize": "control.driver",
        **{name: f"methods.{folder}.method" for name, folder in _METHODS.items()},
    }
    __all__ = sorted(_HOMES)

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'casgrey' has no attribute {name!r}")
        value = globals()[name] = getattr(import_module(f"casgrey.{_HOMES[name]}"), name)
        return value

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
