"""Modelica text, and the places in it that errors point at."""

import codecs
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from casgrey.errors import ModelError

# Beyond these a model is refused at once, where it would otherwise take hours or all the memory.
MOST_NESTING = 50
MOST_ELEMENTS = 100_000
MOST_VARIABLES = 50_000

BUILT_IN = "(built-in Modelica library)"  # in place of a file's name


class SourceError(ModelError):
    """An error that already says where it is."""

    place: "Place"
    reason: str


class Absent(SourceError):
    """A reference to a conditional component that is switched off."""


class OutOfRange(SourceError):
    """A subscript beyond its array, or an argument beyond the domain of its function."""


@dataclass(frozen=True, eq=False)
class Source:
    name: str
    text: str

    @classmethod
    def read(cls, path: Path) -> "Source":
        try:
            raw = path.read_bytes()
        except OSError as error:
            raise ModelError(f"Cannot read {path}: {error.strerror}.") from error
        try:
            text = raw.decode("utf-16" if raw[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig")
        except UnicodeDecodeError:
            text = raw.removeprefix(codecs.BOM_UTF8).decode("latin-1")
        return cls(str(path), text.replace("\r\n", "\n").replace("\r", "\n"))


class Place(NamedTuple):
    source: Source
    offset: int

    def __str__(self) -> str:
        text = self.source.text
        line, column = text.count("\n", 0, self.offset) + 1, self.offset - text.rfind("\n", 0, self.offset)
        return f"{self.source.name}:{line}:{column}"

    def error(self, message: str, kind: type[SourceError] = SourceError) -> SourceError:
        """'file:line:column: message', above the line itself with a mark under this place."""
        text = self.source.text
        before = text[text.rfind("\n", 0, self.offset) + 1 : self.offset].replace("\t", " ").lstrip()[-100:]
        after = text[self.offset : self.offset + 100].partition("\n")[0].rstrip()
        line = "".join(character if character.isprintable() else " " for character in before + after)
        made = kind(f"{self}: {message}\n    {line}\n    {' ' * len(before)}^")
        made.place, made.reason = self, message
        return made

    def clause(self) -> str:
        """The words from here to the next semicolon, on one line."""
        text = self.source.text
        return " ".join(text[self.offset : text.find(";", self.offset)].split())
