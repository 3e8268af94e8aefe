"""The view of a result, by its type. This is the only list of the kinds of result."""

from typing import Any

from casgrey.control.linearization import Linearization
from casgrey.control.result import Plan
from casgrey.estimation.result import Fit
from casgrey.report.view import View
from casgrey.report.views import (
    batch,
    bootstrap,
    comparison,
    fit,
    improvement,
    linearization,
    monte_carlo,
    plan,
    profile,
    selection,
    structures,
    suggestions,
    validation,
)
from casgrey.studies.batch import Batch
from casgrey.studies.bootstrap import Bootstrap
from casgrey.studies.comparison import Comparison
from casgrey.studies.monte_carlo import MonteCarlo
from casgrey.studies.profile import Profile
from casgrey.studies.selection import Selection
from casgrey.studies.structures import Structures
from casgrey.studies.suggestions.improvement import Improvement
from casgrey.studies.suggestions.result import Suggestions
from casgrey.validation.diagnosis import Validation

_VIEWS: dict[type, View] = {
    Fit: fit.VIEW,
    Validation: validation.VIEW,
    Plan: plan.VIEW,
    Linearization: linearization.VIEW,
    Selection: selection.VIEW,
    Bootstrap: bootstrap.VIEW,
    Profile: profile.VIEW,
    Comparison: comparison.VIEW,
    Structures: structures.VIEW,
    MonteCarlo: monte_carlo.VIEW,
    Batch: batch.VIEW,
    Suggestions: suggestions.VIEW,
    Improvement: improvement.VIEW,
}


def view_of(result: Any) -> View:
    return next(view for kind, view in _VIEWS.items() if isinstance(result, kind))


def printout(result: Any) -> str:
    return view_of(result).text(result)
