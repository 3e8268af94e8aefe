"""Compile generated C with the system's compiler, in a cache that several processes may share."""

import contextlib
import ctypes
import hashlib
import os
import platform
import re
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

import platformdirs

# Without fused multiply-adds, compiled code rounds exactly as the interpreter does.
_FLAGS = ["-ffp-contract=off", "-fno-math-errno", "-fPIC", "-shared", "-w"]
# Generated code is one long run of statements, which gains nothing from more effort. Loops gain from being vectorised.
STRAIGHT, LOOPS = "-O1", "-O3"
_KEPT = 2000  # libraries in the cache, beyond which the older half is removed
_SEAL_BYTES = 32
_WINDOWS_PATH = re.compile(r"\\[\w.\\]")


def command() -> list[str] | None:
    """The compiler that CC names, or else the first usual one on the path."""
    named = _words(os.environ.get("CC", ""))
    for words in [named] if named else [["cc"], ["gcc"], ["clang"]]:
        if shutil.which(words[0]):
            return words
    return None


def _words(command: str) -> list[str]:
    """Split at spaces outside quotes. A backslash is no escape, as it separates the folders of a Windows path."""
    if shutil.which(command):  # a path with spaces, and no arguments
        return [command]
    lexer = shlex.shlex(command, posix=True)
    lexer.whitespace_split, lexer.commenters, lexer.escape = True, "", "" if _WINDOWS_PATH.search(command) else "\\"
    try:
        return list(lexer)
    except ValueError:  # a quote is left open
        return [command]


def cached(source: str) -> ctypes.CDLL | None:
    """The library in the cache, if it is whole. Loading a damaged one would kill the process."""
    try:
        content = _path(source).read_bytes()
        library, seal = content[:-_SEAL_BYTES], content[-_SEAL_BYTES:]
        return ctypes.CDLL(str(_path(source))) if seal == _seal(library, source) else None
    except OSError:
        return None


def build(source: str, effort: str = STRAIGHT) -> ctypes.CDLL | None:
    """The compiled library, or None if there is no compiler that works."""
    compiler, target = command(), _path(source)
    if compiler is None:
        return None
    with contextlib.suppress(OSError):
        target.parent.mkdir(parents=True, exist_ok=True)
    home = target.parent if os.access(target.parent, os.W_OK) else None
    try:
        with tempfile.TemporaryDirectory(dir=home, ignore_cleanup_errors=True) as folder:
            code, library = Path(folder, "kernel.c"), Path(folder, target.name)
            code.write_text(source)
            arguments = [*compiler, effort, *_FLAGS, str(code), "-o", str(library), "-lm"]
            subprocess.run(arguments, check=True, capture_output=True)
            if home is not None:
                built = library.read_bytes()
                library.write_bytes(built + _seal(built, source))
                # A rename is atomic: another process sees a whole library or none.
                library = library.replace(target)
                _prune(home)
            return ctypes.CDLL(str(library))
    except (OSError, subprocess.CalledProcessError):
        return None


def _seal(library: bytes, source: str) -> bytes:
    """Appended to a library, where the loader ignores it. In one file, the two are replaced together."""
    return hashlib.sha256(library + source.encode()).digest()


def _path(source: str) -> Path:
    digest = hashlib.sha256(f"{platform.system()} {platform.machine()} {_FLAGS} sealed {source}".encode()).hexdigest()
    folder = os.environ.get("CASGREY_CACHE") or platformdirs.user_cache_dir("casgrey")
    return Path(folder).absolute() / "kernels" / f"{digest[:40]}.so"


def _prune(folder: Path) -> None:
    with contextlib.suppress(OSError):
        libraries = list(folder.glob("*.so"))
        if len(libraries) > _KEPT:
            for library in sorted(libraries, key=os.path.getmtime)[: -_KEPT // 2]:
                library.unlink()
