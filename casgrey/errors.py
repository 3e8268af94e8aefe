"""The errors that casgrey raises for bad input, and the wording they share."""

import difflib
from collections.abc import Iterable

from casgrey.advice import worded


class CasgreyError(Exception):
    """Something the user can mend. The message says what and how."""

    def __str__(self) -> str:
        return worded(super().__str__())


class ModelError(CasgreyError):
    """The model, or a setting that refers to it, is wrong."""


class DataError(CasgreyError):
    """The measurements cannot be read, or do not suit the model."""


def listing(names: Iterable[str], most: int = 12) -> str:
    """'a, b and c', cut short after `most` names."""
    names = list(names)
    if len(names) > most:
        return f"{', '.join(names[:most])} and {len(names) - most} more"
    if len(names) > 1:
        return f"{', '.join(names[:-1])} and {names[-1]}"
    return names[0] if names else "none"


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    known = list(known)
    folded = {candidate.casefold(): candidate for candidate in known}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean '{folded[nearest[0]]}'?"
    return f"The choices are {listing(known)}." if known else "There are none to choose from."


def last_line(error: Exception) -> str:
    """What a library's error says, without the trace that CasADi puts before it."""
    return (str(error).strip().splitlines() or [type(error).__name__])[-1]


def extra_needed(purpose: str, packages: str, extra: str) -> str:
    """The message for a missing optional library. It names the libraries, as casgrey is on no package index."""
    return f"{purpose} needs more libraries: pip install {packages}. casgrey's extra '{extra}' has them too."
