"""An FMU's ZIP archive, which may be damaged or hostile."""

import io
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from casgrey.errors import ModelError, last_line

DESCRIPTION = "modelDescription.xml"
_MOST_ENTRIES = 100_000
# What an archive may unpack to: so many bytes, and beyond them so many times its own size. Text and code shrink by 5 to
# 40 times, and a bomb by 1,000.
_ALLOWANCE, _RATIO = 50e6, 100
_LARGEST_DESCRIPTION = 300e6  # bytes, which take some gigabytes to parse


class Archive:
    """The `content` of the FMU that messages call `file`."""

    def __init__(self, content: bytes, file: str) -> None:
        self._file = file
        with self._reading():
            self._zip = zipfile.ZipFile(io.BytesIO(content))
        entries = self._zip.infolist()
        if len(entries) > _MOST_ENTRIES or sum(one.file_size for one in entries) > _ALLOWANCE + _RATIO * len(content):
            raise self._refusal("it unpacks to far more than an FMU of its size would")
        self._entries = {self._checked_name(entry): entry for entry in entries}

    @property
    def names(self) -> list[str]:
        return [name for name, entry in self._entries.items() if not entry.filename.endswith(("/", "\\"))]

    def description(self) -> bytes:
        if DESCRIPTION not in self._entries:
            nested = any(name.endswith(f"/{DESCRIPTION}") for name in self._entries)
            remedy = "Zip the contents of the folder, and not the folder." if nested else "Export it again."
            raise ModelError(f"{self._file} is no FMU: it has no {DESCRIPTION} at its top. {remedy}")
        if self._entries[DESCRIPTION].file_size > _LARGEST_DESCRIPTION:
            raise self._refusal(f"its {DESCRIPTION} is larger than {_LARGEST_DESCRIPTION / 1e6:g} MB")
        text = b"".join(self._chunks(DESCRIPTION))
        if b"<!DOCTYPE" in text.replace(b"\0", b""):  # in UTF-16 too
            raise self._refusal(f"its {DESCRIPTION} has a DOCTYPE, which could read other files or expand without end")
        return text

    def extract(self, folder: Path) -> None:
        """All but the sources and the documentation. Links become plain files, so nothing leaves the `folder`."""
        for name in self.names:
            if name.startswith(("sources/", "documentation/")):
                continue
            try:
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                with open(folder / name, "wb") as file:
                    file.writelines(self._chunks(name))
                os.chmod(folder / name, 0o700)  # some FMUs start programs of their own
            except OSError as error:
                raise ModelError(f"Cannot unpack {name!r} of {self._file} into {folder}: {error.strerror}.") from None

    def _chunks(self, name: str) -> Iterator[bytes]:
        """In pieces, as an entry may hold more than its header says."""
        with self._reading(), self._zip.open(self._entries[name]) as entry:
            yield from iter(lambda: entry.read(2**20), b"")

    def _checked_name(self, entry: zipfile.ZipInfo) -> str:
        name = entry.filename.replace("\\", "/")
        parts = [part for part in name.split("/") if part not in ("", ".")]
        # Windows ignores dots and spaces at the end of a name, and takes a colon for a drive.
        if name.startswith("/") or any(not part.strip(". ") or ":" in part for part in parts):
            raise self._refusal(f"its entry {name[:80]!r} points outside the archive")
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) or entry.flag_bits & 1:
            raise self._refusal(f"its entry {name[:80]!r} is encrypted, or compressed in a way that FMI forbids")
        return "/".join(parts)

    def _refusal(self, reason: str) -> ModelError:
        return ModelError(f"{self._file} is refused, as {reason}. Export it again, from a source that you trust.")

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (zipfile.BadZipFile, zlib.error, EOFError, ValueError, OverflowError, RuntimeError, OSError) as error:
            raise ModelError(
                f"{self._file} is no FMU, or is damaged ({last_line(error)}). Copy or export it again."
            ) from None
