"""The file of a study: a heading, then one line of JSON for each piece of work as it finishes.

Lines are only ever added, so an interruption can spoil the last at most. Of lines with one key, the last counts.
"""

import json
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from casgrey import __version__, files
from casgrey.errors import CasgreyError, listing
from casgrey.summary import plain
from casgrey.workers import seeds

FORMAT, VERSION = "casgrey study", 1
Place = str | os.PathLike[str]
_AFRESH = "Choose another file for out= (--out), or delete this one to start afresh."


class Journal:
    """`found` is what earlier runs left. Without a file, nothing is found and nothing is kept."""

    def __init__(self, file: IO[bytes] | None = None, found: dict[str, Any] | None = None) -> None:
        self.file, self.found = file, found or {}

    def add(self, key: str, value: Any) -> None:
        if self.file is not None:
            _append(self.file, line({"key": key, "value": value}))

    def note(self, key: str, make: Callable[[], Any], again: bool = False) -> None:
        """Keep what `make` returns, unless an earlier run has and it is not wanted `again`."""
        if self.file is not None and (again or key not in self.found):
            self.add(key, make())

    def seed(self, given: Any) -> int:
        """The seed of the earlier runs, which `given` must not contradict, or else a new one."""
        seed = seeds.as_seed(self.found.get("seed") if given is None else given)
        if self.found.get("seed", seed) != seed:
            raise self.refusal(f"seed ({self.found['seed']})")
        self.note("seed", lambda: seed)
        return seed

    def refusal(self, what: str) -> CasgreyError:
        return CasgreyError(f"Cannot resume {getattr(self.file, 'name', '')}: it differs in its {what}. {_AFRESH}")


class Digest(str):
    """A part of a study's identity, with the `earlier` form in which version 0.1 stored the same thing."""

    earlier: str


def _same(stored: Any, wanted: Any) -> bool:
    return stored == json.loads(line(wanted)) or (isinstance(wanted, Digest) and stored == wanted.earlier)


def _append(file: IO[bytes], text: str) -> None:
    """Past the buffer, which after a failure would hold the text and fail again when the file is closed."""
    left = text.encode()
    try:
        while left:
            left = left[os.write(file.fileno(), left) :]
    except OSError as error:
        raise CasgreyError(
            f"Cannot write {file.name}: {error.strerror}. The fits so far are kept: make room, and run again to resume."
        ) from None


def line(item: Any) -> str:
    return json.dumps(plain(item), allow_nan=False, separators=(",", ":")) + "\n"


def heading(kind: str, identity: Mapping[str, Any]) -> str:
    return line({"format": FORMAT, "version": VERSION, "casgrey": __version__, "study": kind, "identity": identity})


def check_suffix(path: Place) -> None:
    if (suffix := files.as_path(path).suffix.lower()) in (*files.MISLEADING, *files.MODELICA, *files.PAGES):
        page = " The result's save method (--report) writes a page." * (suffix in files.PAGES)
        raise CasgreyError(
            f"Cannot write {path}: a study is not kept as {suffix}. End the name in .jsonl for its fits, or in .csv "
            f"for its table.{page}"
        )


@contextmanager
def opened(out: Place | None, kind: str, identity: Callable[[], Mapping[str, Any]]) -> Iterator[Journal]:
    """The journal at `out`: a new one, or one that a study of this `kind` and `identity` began."""
    if out is None:
        yield Journal()
        return
    check_suffix(out)
    path, wanted = _beside(out), identity()
    first = heading(kind, wanted)
    files.check_writable(out)
    files.check_writable(path)
    if path != files.as_path(out) and os.path.exists(files.as_path(out)) and not path.exists():
        raise CasgreyError(f"{out} exists, and is not from an earlier run of this study. {_AFRESH}")
    with open(path, "a+b") as file:
        _lock(file, path)
        file.seek(0)
        start = file.readline()
        if not start.endswith(b"\n") and first.encode().startswith(start):
            file.truncate(0)
            _append(file, first)
            journal = Journal(file)
        else:
            file.seek(0)
            head, found, end = _parse(file, path, _AFRESH)
            journal = Journal(file, found)
            if head["study"] != kind:
                raise CasgreyError(f"{path} holds a {head['study']}, not a {kind}. {_AFRESH}")
            if changed := [key for key in wanted if not _same(head["identity"].get(key), wanted[key])]:
                raise journal.refusal(listing(changed))
            file.truncate(end)
        try:
            with understood(path, bool(journal.found)):
                yield journal
        finally:
            with suppress(OSError):  # not every file system can
                os.fsync(file.fileno())


def read(path: Place) -> tuple[dict[str, Any], dict[str, Any]]:
    """The heading, and the values by key."""
    source = files.as_path(path)
    if not source.is_file():
        raise CasgreyError(f"There is no file {path}.")
    with open(source, "rb") as file:
        return _parse(file, source, "Give a file that a study wrote to out= (--out).")[:2]


def is_journal(path: Place) -> bool:
    with suppress(OSError), open(files.as_path(path), "rb") as file:
        return FORMAT.encode() in file.read(40)
    return False


@contextmanager
def understood(path: Place, doubted: bool = True) -> Iterator[None]:
    """Within this, the errors that a damaged file gives rise to are blamed on it."""
    try:
        yield
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, OverflowError, RecursionError) as error:
        if not doubted:
            raise
        reason = f"{error} is missing" if isinstance(error, KeyError) else error
        raise CasgreyError(f"{path} is damaged or unfinished ({reason}). Run its study again.") from error


def export(out: Place | None, table: Callable[[], Any]) -> None:
    """If `out` names a CSV file, write the study's table there."""
    if out is not None and _beside(out) != files.as_path(out):
        files.write_csv(table(), out)


def written(out: Place | None) -> list[Path]:
    """The files that an earlier run of a study with this `out` has made."""
    return [_beside(out), files.as_path(out)] if out is not None and is_journal(_beside(out)) else []


def _beside(out: Place) -> Path:
    """The journal of a CSV file stands beside it."""
    path = files.as_path(out)
    return path.with_suffix(".jsonl") if path.suffix.lower() == ".csv" else path


def _parse(file: IO[bytes], path: Path, remedy: str) -> tuple[dict[str, Any], dict[str, Any], int]:
    """The heading, the values by key, and where the last whole line ends."""
    text = file.readline()
    try:
        head = json.loads(text)
        known = head["format"] == FORMAT and text.endswith(b"\n")
    except (ValueError, KeyError, TypeError, RecursionError):
        known = False
    if not known:
        raise CasgreyError(f"{path} is not the file of a casgrey study. {remedy}")
    if head.get("version") != VERSION:
        raise CasgreyError(f"{path} has version {head.get('version')!r}, not {VERSION}. Upgrade casgrey to read it.")
    if not isinstance(head.get("study"), str) or not isinstance(head.get("identity"), dict):
        raise CasgreyError(f"The first line of {path} is damaged. {remedy}")
    found, end = {}, len(text)
    for number, text in enumerate(file, 2):
        if not text.endswith(b"\n"):
            break
        try:
            entry = json.loads(text)
            found[str(entry["key"])] = entry["value"]
        except (ValueError, KeyError, TypeError, RecursionError):
            raise CasgreyError(f"Line {number} of {path} is damaged. Delete that line, and run again.") from None
        end += len(text)
    return head, found, end


def _lock(file: IO[bytes], path: Path) -> None:
    """The system lifts this lock when the process ends, however it ends."""
    import portalocker

    try:
        portalocker.lock(file, portalocker.LOCK_EX | portalocker.LOCK_NB)
    except portalocker.AlreadyLocked:
        raise CasgreyError(f"Another run is writing {path}. Wait for it, or choose another file.") from None
    except portalocker.LockException:
        pass  # a file system without locks
