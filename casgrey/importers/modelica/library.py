"""Where top-level classes come from: the model's file, libraries on disk, and the built-in standard library."""

import os
import re
from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial
from pathlib import Path
from urllib.parse import unquote
from urllib.request import url2pathname

from casgrey.errors import ModelError
from casgrey.importers.modelica import standard
from casgrey.importers.modelica import syntax as s
from casgrey.importers.modelica.classes import Class, Member, predefined
from casgrey.importers.modelica.parsing import parse
from casgrey.importers.modelica.source import Place, Source

Reader = Callable[[], s.Definition]
_NAMED = re.compile(r"([A-Za-z_]\w*)(?:[ -]v?\d.*)?")  # a library's folder may carry its version


class Library:
    """The top level as the file at `path` sees it. A file is read when one of its classes is first needed."""

    def __init__(self, path: Path, libraries: Sequence[Path]) -> None:
        for folder in libraries:
            if not folder.exists():
                raise ModelError(f"There is no library at {folder}.")
        if path.name == "package.mo":
            path = path.parent
        self._own: dict[str, Reader] = {}
        self._found: dict[str, Class | None] = {}
        self.within, self.definitions = _read(path, deferring=False)  # a syntax error in it is told at once
        home = path.resolve().parent if path.is_dir() else path.parent.resolve()
        self._beside = path.resolve() if path.is_dir() else home
        folders = [home, *home.parents]
        # Each enclosing package is the folder of its name, or, where the file has been moved, is looked for.
        at_home = all(_name(folder) == name for folder, name in zip(folders, reversed(self.within), strict=False))
        at_home = at_home or all((folder / "package.mo").is_file() for folder in folders[: len(self.within)])
        if self.within and at_home and len(self.within) < len(folders):
            root, home = folders[len(self.within) - 1 : len(self.within) + 1]
            self._own[self.within[0]] = partial(_read_class, root, self.within[0])
        elif (home / "package.mo").is_file():
            libraries = [*libraries, home, home.parent]
        search = [Path(folder) for folder in os.environ.get("MODELICAPATH", "").split(os.pathsep) if folder]
        self._folders, self._home = [*libraries, *search], home
        package = self._enclosing()
        scope = package.view.scopes[-1] if package else None
        prefix = f"{package.name}." if package else ""
        self.classes = [Class(each, prefix + each.name, self, scope) for each in self.definitions]
        for made in self.classes:
            if sum(other.name == made.name for other in self.classes) > 1:
                raise made.definition.place.error(f"'{made.name}' is defined twice in this file. Rename one.")
            if package:
                package.view.adopt(made)
            else:
                self._found[made.name] = made

    def find(self, name: str) -> Class | None:
        if name not in self._found:
            read = self._own.get(name) or self._stored.get(name) or standard.PACKAGES.get(name)
            definition = predefined().get(name) or (read() if read else None)
            self._found[name] = Class(definition, name, self) if definition else None
        return self._found[name]

    def names(self) -> list[str]:
        return [*(each.name for each in self.definitions), *predefined(), "Modelica"]

    def stand_in(self, package: str, name: str) -> Class | Member | None:
        """The built-in Modelica.SIunits where the library at hand is 4.x, and Modelica.Units where it is 3.x."""
        if package == "Modelica" and name in ("SIunits", "Units"):
            return self._built_in.view.find(name)
        return None

    def rewritten(self, name: str) -> s.Definition | None:
        return standard.rewritten(name)

    def resource(self, name: str) -> Path:
        """The file that a model means by a path or a `modelica://Package/path`. It need not exist."""
        scheme, _, rest = name.partition("://")
        if scheme.lower() == "file":
            return Path(url2pathname(rest))
        if scheme.lower() != "modelica":
            beside, as_given = self._beside / name, Path(name)
            return as_given.absolute() if not os.path.exists(beside) and os.path.exists(as_given) else beside
        package, _, path = unquote(rest).lstrip("/").partition("/")
        head, *inner = package.split(".")
        if (found := self.find(head)) is None:
            raise ModelError(
                f"{name} lies in the library {head}, which is not found. Name it with libraries= (--library)."
            )
        home = Path(found.definition.place.source.name).resolve()
        folder = home if home.is_dir() else home.parent
        for part in inner:
            folder = folder / part if (folder / part).is_dir() else folder
        return folder / path

    def advice(self, name: str) -> str:
        if name.partition(".")[0] == "Modelica" and "Modelica" not in self._stored | self._own:
            return (
                "Only the units, constants, scalar functions and tables of the standard library are built in. "
                "Give the library's folder with libraries= (--library) or MODELICAPATH."
            )
        return ""

    @cached_property
    def _built_in(self) -> Class:
        return Class(standard.PACKAGES["Modelica"](), "Modelica", self)

    @cached_property
    def _stored(self) -> dict[str, Reader]:
        stored = _contents(self._home)
        for folder in reversed(self._folders):
            if folder.is_file() or (folder / "package.mo").is_file():
                folder = (folder.parent if folder.name == "package.mo" else folder).resolve()
                # The standard library needs Complex and ModelicaServices, which lie beside it.
                stored = _contents(folder.parent) | stored | _declared(folder)
            else:
                stored |= _contents(folder)
                if (name := _name(folder.resolve())) and name not in stored:  # a package that lacks its package.mo
                    stored[name] = partial(_read_class, folder, name)
        return stored

    def _enclosing(self) -> Class | None:
        found: Class | Member | None = self.find(self.within[0]) if self.within else None
        for name in self.within[1:]:
            found = found.view.find(name) if isinstance(found, Class) else None
        return found if isinstance(found, Class) else None


def _name(path: Path) -> str | None:
    match = _NAMED.fullmatch(path.name if path.is_dir() else path.stem)
    return match[1] if match else None


def _declared(path: Path) -> dict[str, Reader]:
    """The classes of a library that was named outright, whatever its file or folder is called."""
    return {each.name: partial(lambda definition: definition, each) for each in _read(path)[1]}


def _contents(folder: Path) -> dict[str, Reader]:
    """A reader for each class that has a file or a folder of its own in `folder`."""
    found: dict[str, Reader] = {}
    try:
        paths = sorted(folder.iterdir(), key=lambda path: (path.suffix == ".mo", path.name))
    except OSError:
        return found
    for path in paths:
        if path.name == "package.mo" or not (name := _name(path)):
            continue
        if path.suffix in (".mo", ".mop") or (os.path.isdir(path) and _holds_modelica(path)):
            found[name] = cache(partial(_read_class, path, name))
    return found


def _holds_modelica(folder: Path) -> bool:
    return os.path.isfile(folder / "package.mo") or any(folder.glob("*.mo"))


def _read(path: Path, deferring: bool = True) -> tuple[list[str], list[s.Definition]]:
    """The enclosing package's name, and the classes, of a file or a package folder."""
    if not path.is_dir():
        file = parse(Source.read(path), deferring)
        return file.within, file.classes
    if (path / "package.mo").is_file():
        within, classes = _read(path / "package.mo", deferring)
    else:
        name = _name(path.resolve()) or "Package"
        within, classes = [], [s.Definition(Place(Source(str(path), ""), 0), name=name, kind="package")]
    for package in classes[:1]:
        package.stored = _contents(path) | package.stored
    return within, classes


def _read_class(path: Path, name: str) -> s.Definition:
    classes = _read(path)[1]
    for definition in classes:
        if definition.name == name or len(classes) == 1:
            return definition
    raise ModelError(f"{path} should define the class '{name}', but does not.")
