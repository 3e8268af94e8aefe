"""Inheritance, redeclaration and the lookup of names (chapters 5 and 7 of the specification).

Everything is found on demand, so a class that is broken or unsupported troubles only the models that use it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Protocol

from casgrey.errors import suggestion
from casgrey.importers.modelica import syntax as s
from casgrey.importers.modelica import work
from casgrey.importers.modelica.modifiers import NOTHING, Declared, Modifier, from_arguments, merge, resolve
from casgrey.importers.modelica.parsing import parse
from casgrey.importers.modelica.source import BUILT_IN, MOST_NESTING, Source, SourceError

_PREDEFINED = """
type Real end Real; type Integer end Integer; type Boolean end Boolean; type String end String;
type StateSelect = enumeration(never, avoid, default, prefer, always);
type AssertionLevel = enumeration(warning, error);
class ExternalObject end ExternalObject;
class 'optimization'
  parameter Real startTime = 0, finalTime = 1;
  Real objective, objectiveIntegrand;
  parameter Boolean static = false;
end 'optimization';
"""
_PRIMITIVES = ("Real", "Integer", "Boolean", "String", "ExternalObject")
_RESERVED = ("Real", "Integer", "Boolean", "String")
_MOST_ANCESTORS = 1000  # of one class, where each counts as often as it is inherited


class TopLevel(Protocol):
    """The classes that lie in no package."""

    def find(self, name: str) -> Class | None: ...
    def names(self) -> list[str]: ...
    def stand_in(self, package: str, name: str) -> Class | Member | None: ...
    def rewritten(self, name: str) -> s.Definition | None: ...
    def advice(self, name: str) -> str: ...
    def resource(self, name: str) -> Path: ...


@cache
def predefined() -> dict[str, s.Definition]:
    return {definition.name: definition for definition in parse(Source("(predefined)", _PREDEFINED)).classes}


@dataclass(eq=False)
class Class:
    """A definition where it stands, with what has been done to it from outside."""

    definition: s.Definition
    name: str
    top: TopLevel
    enclosing: Scope | None = None
    modifier: Modifier = NOTHING
    defaults: Modifier = NOTHING  # from the declarations that it replaces: a short class's own modifiers outrank them
    replaced: Class | None = None  # the inherited class of the same name, for `redeclare model extends M`
    _view: Instance | None = None

    @property
    def view(self) -> Instance:
        """The class by itself, to look into: a package's contents, a function's variables, a type's attributes."""
        if self._view is None:
            # Set before it is filled, since a package may extend one of its own classes.
            self._view = Instance(self, self.name, is_view=True)
            try:
                with work.aside():
                    self._view.fill(NOTHING)
            except SourceError:
                self._view = None
                raise
        return self._view


@dataclass(eq=False)
class Member:
    """A component of an instance, after modification and redeclaration."""

    declaration: s.Declaration
    scope: Scope  # where its type is looked up
    owner: Instance
    modifier: Modifier
    prefixes: frozenset[str]
    dimensions: list[tuple[s.Node, Scope]]
    condition: tuple[s.Node, Scope] | None

    @cached_property
    def type(self) -> Class:
        return self.scope.find_class(self.declaration.type)

    @cached_property
    def all_dimensions(self) -> list[tuple[s.Node, Scope]]:
        """Its own, and then those of its type."""
        return self.dimensions + self.type.view.dimensions

    @cached_property
    def is_input(self) -> bool:
        return "input" in self.prefixes or ("output" not in self.prefixes and "input" in self.type.view.prefixes)

    @cached_property
    def is_output(self) -> bool:
        return "output" in self.prefixes or ("input" not in self.prefixes and "output" in self.type.view.prefixes)


@dataclass(eq=False)
class Scope:
    """One class of an instance's ancestry: the place from which its equations and modifiers see names."""

    owner: Class
    instance: Instance
    names: set[str] = field(default_factory=set)

    def outwards(self) -> Iterator[Scope]:
        scope: Scope | None = self
        while scope:
            yield scope
            scope = None if "encapsulated" in scope.owner.definition.prefixes else scope.owner.enclosing

    def lookup(self, name: str) -> Class | Member | None:
        if name not in _RESERVED:
            for scope in self.outwards():
                if name in scope.names:
                    return scope.instance.find(name)
                if found := scope._imported(name):
                    return found
        return self.owner.top.find(name)

    def first(self, reference: s.Reference) -> Class | Member:
        """What the first part of `reference` names."""
        name = reference.parts[0].name
        if found := self.owner.top.find(name) if reference.rooted else self.lookup(name):
            return found
        for scope in self.outwards():
            if scope.instance.broken:
                raise scope.instance.broken
        if len(reference.parts) > 1 and (advice := self.owner.top.advice(name)):
            raise reference.place.error(f"'{reference}' is not found. {advice}")
        known = [name for scope in self.outwards() for name in sorted(scope.names)]
        known += [item.alias for scope in self.outwards() for item in scope.owner.definition.imports if item.alias]
        hint = suggestion(name, [*known, "time", *self.owner.top.names()])
        if not hint.startswith("Did"):
            hint = "Declare it, or name the library that holds it in libraries= (--library) or MODELICAPATH."
        raise reference.place.error(f"'{name}' is not declared. {hint}")

    def follow(self, reference: s.Reference) -> Class | Member:
        """The class, or the constant in one, that a dotted name leads to."""
        found = self.first(reference)
        for part in reference.parts[1:]:
            found = (found if isinstance(found, Class) else found.type).view.get(part)
        return found

    def find_class(self, reference: s.Reference) -> Class:
        found = self.follow(reference)
        if not isinstance(found, Class):
            raise reference.place.error(f"'{reference}' is a component, but a class is needed here.")
        return found

    def _imported(self, name: str) -> Class | Member | None:
        imports = self.owner.definition.imports
        for item in imports:
            if item.alias == name:
                return self.follow(replace(item.target, rooted=True))
        for item in imports:
            if item.alias is None:
                try:
                    package = self.find_class(replace(item.target, rooted=True)).view
                except SourceError as error:  # it matters only if the name is found nowhere else
                    self.instance.broken = error
                    continue
                if found := package.find(name):
                    return found
        return None


@dataclass(eq=False)
class _Entry:
    element: s.Element | Callable[[], s.Definition]
    scope: Scope
    modifier: Modifier  # from outside the class that declares it
    protected: bool = False
    inherited: _Entry | None = None  # what it redeclares


class Instance:
    """A class with its modifiers applied and its ancestors' elements gathered in."""

    def __init__(self, of: Class, name: str, parent: Instance | None = None, is_view: bool = False) -> None:
        self.of, self.name, self.parent = of, name, parent
        self.is_view: bool = is_view or (parent is not None and parent.is_view)
        self.depth: int = parent.depth + 1 if parent else 0
        self.prefixes: frozenset[str] = frozenset()  # those that its components inherit
        self.scopes: list[Scope] = []
        self.member: Member | None = None  # the component that it is an element of
        self.broken: SourceError | None = None
        # For a type: the predefined type or enumeration beneath it, its attributes and the dimensions that it adds.
        self.primitive: s.Definition | None = None
        self.attributes = NOTHING
        self.dimensions: list[tuple[s.Node, Scope]] = []
        self._entries: dict[str, _Entry] = {}
        self._found: dict[str, Class | Member] = {}
        self._ancestors = 0

    def fill(self, modifier: Modifier) -> Instance:
        self._check(modifier, self._gather(self.of, modifier, (), False))
        return self

    @property
    def kind(self) -> str:
        return self.of.definition.kind

    @property
    def full_name(self) -> str:
        """With that of the model in front."""
        root = self
        while root.parent:
            root = root.parent
        return self.name if root.is_view else f"{root.of.definition.name}.{self.name}".rstrip(".")

    def own_terms(self, error: SourceError) -> SourceError:
        """An error from within one of our stand-ins, moved to where the user declared it."""
        if error.place.source.name != BUILT_IN or self.member is None:
            return error
        return self.member.declaration.place.error(f"In {self.name}: {error.reason}")

    @cached_property
    def is_expandable(self) -> bool:
        return any("expandable" in scope.owner.definition.prefixes for scope in self.scopes)

    def inner(self, name: str) -> Class | Member | None:
        """What an `outer` element of this name means."""
        around = self.parent or (self.of.enclosing.instance if self.is_view and self.of.enclosing else None)
        if around is None:
            return None
        found = around.find(name) if name in around._entries else None
        if found and "inner" in (found.prefixes if isinstance(found, Member) else found.definition.prefixes):
            return found
        return around.inner(name)

    def augment(self, name: str, like: Member) -> Member:
        """Give an expandable connector the element `name`, of the type of `like` but with no causality or value."""
        declaration = replace(like.declaration, name=name)
        modifier = NOTHING if like.type.view.primitive else replace(like.modifier, binding=None)
        made = Member(declaration, like.scope, self, modifier, frozenset(), like.dimensions, None)
        self._entries[name], self._found[name] = _Entry(declaration, like.scope, NOTHING), made
        return made

    def path(self, name: str) -> str:
        return f"{self.name}.{name}" if self.name else name

    def members(self) -> list[Member]:
        names = [name for name, entry in self._entries.items() if isinstance(entry.element, s.Declaration)]
        return [member for name in names if isinstance(member := self.find(name), Member)]

    def classes(self) -> list[Class]:
        return [found for name in list(self._entries) if isinstance(found := self.find(name), Class)]

    def find(self, name: str) -> Class | Member | None:
        if name not in self._found:
            if name not in self._entries:
                return self.of.top.stand_in(self.of.name, name)
            self._found[name] = self._make(name, self._entries[name])
        return self._found[name]

    def adopt(self, child: Class) -> None:
        """Make `child` an element of this package, in place of any other of its name."""
        self._found[child.definition.name] = child
        self.scopes[-1].names.add(child.definition.name)

    def get(self, part: s.Part) -> Class | Member:
        if found := self.find(part.name):
            return found
        if self.broken:
            raise self.broken
        hint = suggestion(part.name, self._entries)
        if self.is_view and (advice := self.of.top.advice(self.of.name)):
            hint = f"{hint} {advice}" if hint.startswith("Did") else advice
        raise part.place.error(f"'{self.name or self.of.name}' has no element '{part.name}'. {hint}")

    def _gather(self, of: Class, modifier: Modifier, heirs: tuple[s.Definition, ...], protected: bool) -> Scope:
        definition, scope = of.definition, Scope(of, self)
        work.spend(5 + len(definition.elements) + len(definition.stored), definition.place)
        modifier = merge(modifier, of.modifier, across=True)
        if not definition.short:
            modifier = merge(modifier, of.defaults, across=True)
        if definition.is_enumeration or any(definition is predefined()[name] for name in _PRIMITIVES):
            self.primitive, self.attributes = definition, modifier
            for literal in definition.elements:
                assert isinstance(literal, s.Declaration)
                self._enter(literal.name, _Entry(literal, scope, NOTHING))
            return scope
        own = from_arguments(definition.arguments, scope, definition.notes)
        modifier = merge(modifier, own)
        if definition.short:
            self.prefixes |= definition.prefixes & {"input", "output"}
            self.dimensions += [(size, scope) for size in definition.dimensions]
        # Classes come first, because an extends clause may name one that is defined below it.
        for element in definition.elements:
            if isinstance(element, s.Definition):
                self._enter(element.name, _Entry(element, scope, modifier.child(element.name)))
        for name, read in definition.stored.items():
            if name not in scope.names:
                self._enter(name, _Entry(read, scope, modifier.child(name)))
        for element in definition.elements:
            if isinstance(element, s.Declaration):
                self._enter(element.name, _Entry(element, scope, modifier.child(element.name), protected))
            elif isinstance(element, s.Extends):
                try:
                    self._extend(element, scope, modifier, (*heirs, definition), protected)
                except SourceError as error:
                    if definition.kind != "package" or definition.short:
                        raise
                    self.broken = error  # as a rule, only the icon of a library that is not at hand
        if definition.kind == "optimization" and "objective" not in scope.names:
            base = Class(predefined()["'optimization'"], "optimization", of.top)
            scope.names |= self._gather(base, modifier, (), False).names
        self._check(own, scope)
        if all(other.owner.definition is not definition for other in self.scopes):
            self.scopes.append(scope)
        return scope

    def _extend(
        self, clause: s.Extends, scope: Scope, modifier: Modifier, heirs: tuple[s.Definition, ...], protected: bool
    ) -> None:
        # The modifiers of a short class do not see the elements that they modify.
        around = Scope(scope.owner, self) if scope.owner.definition.short else scope
        base = around.find_class(clause.base) if clause.base else scope.owner.replaced
        if base is None:
            raise clause.place.error(f"No class '{scope.owner.definition.name}' is inherited, so none can be extended.")
        if base.definition in heirs:
            circle = [heir.name for heir in heirs[heirs.index(base.definition) :]]
            raise clause.place.error(f"Circular inheritance: {' extends '.join([*circle, circle[0]])}.")
        if len(heirs) > MOST_NESTING:
            raise clause.place.error(f"Inheritance is more than {MOST_NESTING} deep, which is the limit.")
        self._ancestors += 1
        if self._ancestors > _MOST_ANCESTORS:
            raise clause.place.error(
                f"{self.of.name} inherits more than {_MOST_ANCESTORS:,} times, which is the limit."
            )
        own = from_arguments(clause.arguments, around, clause.notes)
        if scope.owner.definition.short:
            own = merge(own, scope.owner.defaults, across=True)
        inherited = self._gather(base, merge(modifier, own), heirs, protected or clause.protected)
        self._check(own, inherited)
        scope.names |= inherited.names

    def _enter(self, name: str, entry: _Entry) -> None:
        entry.scope.names.add(name)
        first = self._entries.setdefault(name, entry)
        if first is entry or first.element is entry.element:
            return
        old, new = first.element, entry.element
        if isinstance(new, s.Element) and first.scope is entry.scope:
            raise new.place.error(f"'{name}' is declared twice. Rename one.")
        if isinstance(old, s.Declaration) and isinstance(new, s.Declaration):
            if "redeclare" in new.prefixes:
                entry.inherited, self._entries[name] = first, entry
                return
            if "redeclare" not in old.prefixes and _essence(old) != _essence(new):
                raise new.place.error(
                    f"'{name}' is also declared at {old.place}, and differently. "
                    f"To change an inherited element, modify it: `extends Base({name}=...)`."
                )
        while first.inherited:
            first = first.inherited
        first.inherited = entry

    def _check(self, modifier: Modifier, scope: Scope) -> None:
        for name, child in modifier.children.items():
            if name not in scope.names and not self.primitive and child.place:
                hint = suggestion(name, sorted(scope.names))
                raise self.broken or child.place.error(f"{scope.owner.name} has no element '{name}' to modify. {hint}")

    def _make(self, name: str, entry: _Entry) -> Class | Member:
        chain, outer, inner = resolve(name, _levels(entry))
        holding, original = chain[0], chain[-1]
        element = holding.element
        same_kind = isinstance(element, s.Declaration) == isinstance(original.element, s.Declaration)
        if len(chain) > 1 and (not same_kind or original.own.final):
            raise element.place.error(f"'{name}', declared at {original.element.place}, cannot be redeclared as this.")
        if isinstance(element, s.Definition):
            return self._make_class(element, holding.scope, entry, outer, inner)
        assert isinstance(element, s.Declaration)
        modifier = merge(merge(outer, holding.own, name), inner, name, across=True)
        # A redeclaration inherits the prefixes, the dimensions and the condition that it does not give itself.
        declarations = [(one.element, one.scope) for one in chain if isinstance(one.element, s.Declaration)]
        prefixes = frozenset().union(*(one.prefixes for one, _ in declarations))
        prefixes |= {"protected"} if entry.protected else set()
        dimensions = next(([(n, scope) for n in one.dimensions] for one, scope in declarations if one.dimensions), [])
        condition = next(((one.condition, scope) for one, scope in declarations if one.condition), None)
        return Member(element, holding.scope, self, modifier, prefixes, dimensions, condition)

    def _make_class(
        self, element: s.Definition, scope: Scope, entry: _Entry, outer: Modifier, inner: Modifier
    ) -> Class:
        name, top = element.name, self.of.top
        if element.prefixes & {"inner", "outer"} == {"outer"} and isinstance(found := self.inner(name), Class):
            return found
        full, first = f"{scope.owner.name}.{name}", next(iter(element.elements), None)
        made = Class(top.rewritten(full) or element, full, top, scope, outer, inner)
        if isinstance(first, s.Extends) and first.base is None and entry.inherited:  # `redeclare model extends M`
            replaced = self._make(name, entry.inherited)
            made.replaced, made.defaults = replaced if isinstance(replaced, Class) else None, NOTHING
        is_alias = element.short and isinstance(first, s.Extends) and not (first.arguments or first.notes)
        if is_alias and element.kind == "package" and not outer.children and not inner.children:
            # A medium is handed on to every component of a fluid model. So they share its functions and constants.
            assert isinstance(first, s.Extends) and first.base
            self._found[name] = made  # which ends the lookup of a package that is defined by itself
            try:
                base = scope.find_class(first.base)
            finally:
                del self._found[name]
            return base if base.definition.kind == "package" else made
        return made


def _levels(entry: _Entry | None) -> Iterator[tuple[Modifier, Declared]]:
    """The entry's declaration, and the inherited ones that it redeclares."""
    while entry:
        element = entry.element if isinstance(entry.element, s.Element) else entry.element()
        yield entry.modifier, Declared.of(element, entry.scope)
        entry = entry.inherited if "redeclare" in element.prefixes else None


def _essence(declaration: s.Declaration) -> tuple[str, frozenset[str], str]:
    """What must agree for two declarations of one name to count as one."""
    text = declaration.place.clause().partition('"')[0].partition("annotation")[0]
    return declaration.type.parts[-1].name, declaration.prefixes - {"protected"}, text.replace(" ", "")
