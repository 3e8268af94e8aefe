"""Check the tags of a MATLAB file of version 5 to 7. SciPy trusts them, and a damaged one can kill the process."""

import struct
import zlib
from collections.abc import Iterator

HEADER = 128  # bytes
MATRIX, COMPRESSED = 14, 15  # types of an element
_NUMBERS = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CHARACTERS, _SPARSE, _LAST_NUMERIC = 4, 5, 15  # classes of a matrix. Those outside this range hold other matrices.
_COMPLEX = 0x800


def byte_order(raw: bytes) -> str:
    return "<" if raw[HEADER - 2 : HEADER] == b"IM" else ">"


def elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and the content of each."""
    at = 0
    while at + 8 <= len(data):
        kind, length = struct.unpack_from(f"{order}II", data, at)
        if kind >> 16:  # a small one, whose length and content share the tag
            yield kind & 0xFFFF, data[at + 4 : at + 4 + (kind >> 16)]
            at += 8
        else:
            yield kind, data[at + 8 : at + 8 + length]
            at += 8 + length + (0 if kind == COMPRESSED else -length % 8)


def check(kind: int, content: memoryview, order: str) -> None:
    """Raise a ValueError unless each array in this element has all its parts, and they hold numbers."""
    if kind == COMPRESSED:
        kind, content = next(elements(memoryview(zlib.decompressobj().decompress(content)), order), (0, content))
    parts = list(elements(content, order)) if kind == MATRIX else []
    if not parts:
        return
    flags = struct.unpack_from(f"{order}I", parts[0][1])[0]
    if not _CHARACTERS <= flags & 0xFF <= _LAST_NUMERIC:
        for part in parts[1:]:
            check(*part, order)
        return
    needed = (6 if flags & 0xFF == _SPARSE else 4) + bool(flags & _COMPLEX)
    if len(parts[0][1]) != 8 or len(parts) < needed or any(own not in _NUMBERS for own, _ in parts):
        raise ValueError("an array lacks its numbers")
