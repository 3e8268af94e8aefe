"""Strings, and the values that remember enough to be written as one (specification, sections 3.6.1 and 3.7.1)."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any, Self

from casgrey.importers.modelica import work

Settle = Callable[[Any], float]  # the value of a symbolic scalar, to which the model is then held
_LONGEST_MESSAGE = 2000  # characters
_CHARACTERS_IN_A_STEP = 10  # so that the bound on work also bounds the memory that text takes
_C_FORMAT = re.compile(r"[-+ #0]*\d{0,3}(\.\d{0,3})?[eEfgGdixXo]")


class Literal(int):
    """A literal of an enumeration: its number, with its name."""

    name: str

    @classmethod
    def named(cls, number: int, name: str) -> Literal:
        made = cls(number)
        made.name = name
        return made


class Name(str):
    """Text from `values=`. For an enumeration it means the literal of that name."""


class Undecided(str):
    """Text that depends on symbols. As a str it serves for messages. Any other use must `decide` it first."""

    decide: Callable[[Settle], str]

    @classmethod
    def of(cls, words: str, decide: Callable[[Settle], str]) -> Self:
        made = cls(words[:_LONGEST_MESSAGE])
        made.decide = decide
        return made


def decided(text: str, settle: Settle) -> str:
    work.spend(1)
    return text.decide(settle) if isinstance(text, Undecided) else text


def joined(first: str, second: str) -> str:
    work.spend((len(first) + len(second)) / _CHARACTERS_IN_A_STEP)
    if isinstance(first, Undecided) or isinstance(second, Undecided):
        return Undecided.of(first + second, lambda settle: joined(decided(first, settle), decided(second, settle)))
    return first + second


class Chosen(Undecided):
    """`if condition then yes else no`. A comparison can look into both sides, and so need not decide it."""

    condition: Any
    yes: str
    no: str


def chosen(condition: Any, yes: str, no: str) -> str:
    if yes == no and not isinstance(yes, Undecided) and not isinstance(no, Undecided):
        return yes
    made = Chosen.of(f"{yes} or {no}", lambda settle: decided(yes if settle(condition) else no, settle))
    made.condition, made.yes, made.no = condition, yes, no
    return made


def written(
    value: bool | int | float | str,
    minimumLength: int = 0,
    leftJustified: bool = True,
    significantDigits: int = 6,
    format: str | None = None,
) -> str:
    """Modelica's String(). Bad options raise ValueError."""
    work.spend((abs(minimumLength) + abs(significantDigits)) / _CHARACTERS_IN_A_STEP)
    if format is not None:
        if not _C_FORMAT.fullmatch(format):
            raise ValueError(f'"{format}" is no format for a number, such as "8.3f"')
        return f"%{format}" % value
    if isinstance(value, bool):
        text = "true" if value else "false"
    elif isinstance(value, Literal):
        text = value.name
    else:
        text = f"{value:.{significantDigits}g}" if isinstance(value, float) else str(value)
    return text.ljust(minimumLength) if leftJustified else text.rjust(minimumLength)
