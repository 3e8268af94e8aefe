"""Open the file of any study as its result, finished or not. Nothing is refitted, and no code is run."""

from importlib import import_module

from casgrey.errors import CasgreyError
from casgrey.storage import journal
from casgrey.studies.result import Study

_HOMES = {
    "selection": "selection",
    "bootstrap": "bootstrap",
    "comparison": "comparison",
    "Monte Carlo study": "monte_carlo",
    "batch": "batch",
    "improvement": "suggestions.improvement",
}


def load(path: journal.Place) -> Study:
    head, found = journal.read(path)
    if head["study"] not in _HOMES:
        raise CasgreyError(f"{path} holds a {head['study']}, which this casgrey does not know. Upgrade casgrey.")
    with journal.understood(path):
        result = import_module(f"casgrey.studies.{_HOMES[head['study']]}").from_journal(head["identity"], found)
        result._summary()  # so that a damaged file fails here, and not when it is shown
        repr(result)
    return result
