"""Which class of a file is the model."""

from collections.abc import Iterator
from pathlib import Path

from casgrey.errors import ModelError, listing, suggestion
from casgrey.importers.modelica import syntax as s
from casgrey.importers.modelica.classes import Class
from casgrey.importers.modelica.library import Library

_MODELS = ("model", "block", "class", "optimization")


def select_class(library: Library, path: Path, name: str | None) -> Class:
    """The class `name`, in full or by the end of its name, or else the one that the file evidently is about."""
    chosen = _named(library, path, name) if name else _evident(library, path)
    definition = chosen.definition
    if definition.kind not in _MODELS or "partial" in definition.prefixes:
        what = "partial" if definition.kind in _MODELS else f"a {definition.kind}"
        choices = listing(each.name for each in _models([chosen]))
        hint = f" Choose one of {choices}." if choices != "none" else ""
        raise definition.place.error(f"{chosen.name} is {what}, not a complete model.{hint}")
    return chosen


def _named(library: Library, path: Path, name: str) -> Class:
    head, *rest = name.split(".")
    starts = [(each, rest) for each in library.classes if each.definition.name == head]
    starts += [(each, [head, *rest]) for each in library.classes if each.definition.kind == "package"]
    for found, parts in [*starts, (library.find(head) if rest else None, rest)]:
        for part in parts:
            child = found.view.find(part) if found else None
            found = child if isinstance(child, Class) else None
        if found:
            return found
    models = {each.name: each for each in _models(library.classes)}
    matches = [full for full in models if full.endswith(f".{name}")]
    if len(matches) == 1:
        return models[matches[0]]
    if matches:
        raise ModelError(f"{path} has several classes called '{name}'. Choose one of {listing(matches)}.")
    known = models if rest else [full.rpartition(".")[2] for full in models]
    raise ModelError(f"{path} has no class '{name}'. {suggestion(name, known)}")


def _evident(library: Library, path: Path) -> Class:
    models = list(_models(library.classes))
    if not models:
        raise ModelError(f"{path} holds no complete model. Write one as `model Name ... end Name;`.")
    problems = [each for each in models if each.definition.kind == "optimization"]
    plain = [each for each in models if each not in problems]
    candidates = problems if problems and (path.suffix.lower() == ".mop" or not plain) else plain
    used = {name for each in candidates for name in _used(each.definition)}
    for choice in (
        [each for each in candidates if each in library.classes and each.definition.name == path.stem],
        [each for each in candidates if each.definition.name not in used],
        candidates,
    ):
        if len(choice) == 1:
            return choice[0]
    names = listing((each.name for each in sorted(models, key=lambda each: each.definition.name in used)), most=30)
    raise ModelError(f"{path} holds several models: {names}. Choose one with name= (--class).")


def _models(classes: list[Class]) -> Iterator[Class]:
    for each in classes:
        definition = each.definition
        if definition.kind == "package" and not definition.short:
            names = [element.name for element in definition.elements if isinstance(element, s.Definition)]
            for name in dict.fromkeys([*names, *definition.stored]):
                try:
                    yield from _models([child] if isinstance(child := each.view.find(name), Class) else [])
                except ModelError:
                    if name not in definition.stored or len(definition.stored) == 1:
                        raise
        elif definition.kind in _MODELS and "partial" not in definition.prefixes:
            yield each


def _used(definition: s.Definition) -> Iterator[str]:
    for element in definition.elements:
        if isinstance(element, s.Definition):
            yield from _used(element)
        elif reference := element.base if isinstance(element, s.Extends) else element.type:
            yield reference.parts[-1].name
