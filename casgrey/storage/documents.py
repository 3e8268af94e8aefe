"""The envelope of a saved result: JSON that states its format and version, with a checksum against edits."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

from casgrey.errors import DataError
from casgrey.files import Place, as_path, write_atomically

_PREFIX = "casgrey "


def checksum(document: Mapping[str, Any]) -> str:
    """Of the content alone: white space, line ends and the order of keys play no part."""
    content = {key: value for key, value in document.items() if key != "checksum"}
    return "sha256:" + hashlib.sha256(json.dumps(content, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def write(path: Place, kind: str, version: int, body: Mapping[str, Any]) -> None:
    """Save `body` as a document of a `kind` such as "fit". Each key, and each record of a list, gets a line."""
    document = {"format": _PREFIX + kind, "version": version, **body}
    document["checksum"] = checksum(document)
    lines = []
    for key, value in document.items():
        if isinstance(value, list) and value and isinstance(value[0], dict):
            text = "[\n" + ",\n".join(f"  {_compact(record)}" for record in value) + "\n ]"
        else:
            text = _compact(value)
        lines.append(f" {_compact(key)}: {text}")
    write_atomically(path, "{\n" + ",\n".join(lines) + "\n}\n")


def _compact(value: Any) -> str:
    return json.dumps(value, separators=(",", ":"), allow_nan=False)


def read(path: Place) -> tuple[str, dict[str, Any]]:
    """The kind of the document at `path`, and the document. Follow it with `verify`."""
    try:
        content = as_path(path).read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from None
    foreign = f"{path} is no saved result of casgrey. Make one with fit.save (--out FILE.json)."
    if b'"casgrey study"' in content[:40]:
        raise DataError(f"{path} holds a study, not a fit. See it with: casgrey report {path}")
    try:
        document = json.loads(content)
    except (ValueError, RecursionError):
        if (
            content.strip()
            and _PREFIX.encode() not in content[:100]
            and not b'{\n "format": "casgrey'.startswith(content)
        ):
            raise DataError(foreign) from None
        raise DataError(f"{path} is cut short or damaged. Restore it from a copy, or save the result again.") from None
    if not isinstance(document, dict) or not str(document.get("format")).startswith(_PREFIX):
        printed = isinstance(document, dict) and "converged" in document
        raise DataError(foreign + " What --json prints holds neither the model nor the data." * printed)
    return document["format"].removeprefix(_PREFIX), document


def verify(path: Place, document: Mapping[str, Any], newest: int) -> None:
    """Refuse a document of a version beyond `newest`, or one that has changed since it was written."""
    version = document.get("version")
    if isinstance(version, int) and version > newest:
        raise DataError(
            f"{path} has version {version} of the format, and this casgrey reads up to version {newest}. "
            "Upgrade casgrey."
        )
    if document.get("checksum") != checksum(document):
        raise DataError(
            f"{path} was edited or damaged after it was saved: its checksum does not match. Restore it from a copy. "
            "To change a value, load the original and fit again with start= or fixed=."
        )
