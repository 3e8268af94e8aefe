"""A file's bytes, unpacked from gzip, bzip2, xz, zip or tar. The limit on size holds for what comes out."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from casgrey.data import labels
from casgrey.errors import DataError, last_line, suggestion

_STREAMS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\x00": lzma.open,
    **{f"BZh{level}1AY".encode(): bz2.open for level in range(1, 10)},
}
_MOST_LAYERS = 3  # as in a workbook within a .tar.gz
_BLOCK = 2**24
# Files that come along in an archive, and hold no measurements.
_COMPANIONS = ("readme", "license", "licence", "copying", "manifest", "metadata", "thumbs")
_NO_TABLES = (".pdf", ".png", ".jpg", ".jpeg", ".svg", ".md", ".doc", ".docx", ".html", ".xml", ".json", ".py", ".m")


class Unpacked(NamedTuple):
    content: bytes
    sheet: str | None  # what is left of the user's `sheet`, after any part that chose a member


def too_large(file: object, limit: int) -> DataError:
    return DataError(
        f"{file} is larger than the limit of {limit // 10**6} MB, unpacked. "
        "Export fewer columns or rows, or read what you need with pandas and pass the DataFrame."
    )


def unpack(path: Path, sheet: str | None, limit: int) -> Unpacked:
    """The content of `path`. `sheet` chooses among an archive's members: "run.csv", or "book.xlsx/Sheet2"."""
    content = _stored(path, limit)
    try:
        for _ in range(_MOST_LAYERS):
            if opener := next((opener for magic, opener in _STREAMS.items() if content.startswith(magic)), None):
                content = _bounded(opener(io.BytesIO(content)), path, limit)
            elif (members := _members(content)) is not None:
                name, sheet = _chosen(list(members), sheet, path)
                content = _bounded(members[name](), path, limit)
            else:
                break
    except DataError:
        raise
    except Exception as error:  # each library reports damage, or a password, in its own way
        raise DataError(f"Cannot read {path}, as it cannot be unpacked ({last_line(error)}). Copy it again.") from None
    return Unpacked(content, sheet)


def _stored(path: Path, limit: int) -> bytes:
    try:
        if path.stat().st_size > limit:
            raise too_large(path, limit)
        with path.open("rb") as stream:
            return stream.read() if path.is_file() else _bounded(stream, path, limit)  # a pipe has no size
    except FileNotFoundError:
        beside = [entry.name for entry in path.parent.glob("*") if entry.suffix == path.suffix]
        raise DataError(f"There is no file {path}. {suggestion(path.name, beside) if beside else ''}".strip()) from None
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}.") from None


def _bounded(stream: Any, path: Path, limit: int) -> bytes:
    blocks, size = [], 0
    while block := stream.read(_BLOCK):
        if (size := size + len(block)) > limit:
            raise too_large(path, limit)
        blocks.append(block)
    return b"".join(blocks)


def _members(content: bytes) -> dict[str, Callable[[], Any]] | None:
    """For an archive, what opens each of its files. None for anything else, such as a workbook, which is a zip too."""
    if content[257:262] == b"ustar":
        tar = tarfile.open(fileobj=io.BytesIO(content))  # noqa: SIM115, as it is in memory
        return {entry.name: lambda entry=entry: tar.extractfile(entry) for entry in tar if entry.isfile()}  # type: ignore[misc]
    if not content.startswith(b"PK\x03\x04") or not zipfile.is_zipfile(io.BytesIO(content)):
        return None
    archive = zipfile.ZipFile(io.BytesIO(content))
    names = [name for name in archive.namelist() if not name.endswith("/")]
    if "[Content_Types].xml" in names or "mimetype" in names:
        return None
    if any(entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for entry in archive.infolist()):
        # zipfile unpacks any other method without a bound, whatever size the archive states.
        raise ValueError("it uses an unusual compression; unpack it first")
    return {name: lambda name=name: archive.open(name) for name in names}  # type: ignore[misc]


def _chosen(names: list[str], sheet: str | None, path: Path) -> tuple[str, str | None]:
    """The member to read, and what is left of `sheet`."""
    visible = [
        name for name in names if not any(part.startswith((".", "__MACOSX")) for part in PurePosixPath(name).parts)
    ]
    tables = [name for name in visible if _may_be_table(PurePosixPath(name))] or visible
    for name in visible if sheet is not None else []:
        for spelling in (name, PurePosixPath(name).name):
            unique = spelling == name or sum(PurePosixPath(other).name == spelling for other in visible) == 1
            if unique and f"{sheet}/".startswith(f"{spelling}/"):
                return name, str(sheet)[len(spelling) + 1 :] or None
    if len(tables) == 1:
        return tables[0], sheet
    if not tables:
        raise DataError(f"The archive {path} is empty. Export the measurements again.")
    raise DataError(f"{path} holds the files {labels.quoted(tables)}. Choose one with sheet= (--sheet).")


def _may_be_table(name: PurePosixPath) -> bool:
    return name.suffix.lower() not in _NO_TABLES and not name.name.lower().startswith(_COMPANIONS)
