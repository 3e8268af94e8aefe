"""Tokens to a syntax tree."""

import contextlib
import os
import re
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import platformdirs
from lark import Lark, Transformer, UnexpectedToken

from casgrey.errors import listing
from casgrey.importers.modelica import syntax as s
from casgrey.importers.modelica import texts, work
from casgrey.importers.modelica.lexing import Word, tokens
from casgrey.importers.modelica.source import Source, SourceError

_ESCAPES = {"n": "\n", "t": "\t", "r": "\r"}
_DESCRIBED = {"IDENT": "a name", "NUMBER": "a value", "KIND": "a class", "ADD": "an operator"}


class _Deferred(NamedTuple):
    """A class that has not been parsed yet."""

    word: Word

    def read(self) -> s.Definition:
        return parse(self.word.place.source, True, slice(self.word.place.offset, self.word.stop + 1)).classes[0]


def parse(source: Source, deferring: bool = False, span: slice = slice(None)) -> s.File:
    """With `deferring`, nested classes are parsed when they are first needed."""
    parser, keywords = _parser()
    state = parser.parse_interactive("")
    previous = result = None
    for word in tokens(source, keywords, span, deferring):
        try:
            result = state.feed_token(word)
        except UnexpectedToken as error:
            raise _syntax_error(word, previous, error.expected, keywords) from None
        previous = word
        work.allow(work.STEPS_FOR_A_WORD)
    assert isinstance(result, s.File)
    return result


@cache
def _parser() -> tuple[Lark, dict[str, str]]:
    # Lark keys the stored tables by the grammar and its own version, and builds them anew if the file is damaged.
    tables: str | bool = False
    with contextlib.suppress(OSError):
        folder = Path(os.environ.get("CASGREY_CACHE") or platformdirs.user_cache_dir("casgrey"))
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tables = str(folder / "modelica-grammar")
    grammar = Path(__file__).with_name("grammar.lark").read_text(encoding="utf-8")
    parser = Lark(grammar, parser="lalr", lexer="basic", transformer=_Builder(), cache=tables)
    return parser, {terminal.pattern.value: terminal.name for terminal in parser.terminals}


def _syntax_error(word: Word, previous: Word | None, expected: set[str], keywords: dict[str, str]) -> SourceError:
    found = "the end of the file" if word.type == "$END" else f"'{word[:30]}'"
    if previous is not None and keywords[";"] in expected and previous != ";":
        end = previous.place.offset + len(previous)
        if word.type == "$END" or "\n" in word.place.source.text[end : word.place.offset]:
            return word.place._replace(offset=end).error(
                f"Syntax error: a ';' is probably missing here, before {found}."
            )
    if "IDENT" in expected and word.type != "IDENT" and word.isalpha() and previous and previous.type == "IDENT":
        return word.place.error(f"Syntax error: {found} is a reserved word, and cannot be a name.")
    names = {name: f"'{text}'" for text, name in keywords.items()} | _DESCRIBED
    choices = sorted(names[name] for name in expected if name in names)
    hint = f" Expected {listing(choices).replace(' and ', ' or ')}." if 0 < len(choices) <= 6 else ""
    return word.place.error(f"Syntax error: {found} was not expected here.{hint}")


def _text(word: Word) -> str:
    return re.sub(r"\\(.)", lambda match: _ESCAPES.get(match[1], match[1]), word[1:-1])


class _Builder(Transformer):
    """One method for each rule of the grammar, given that rule's children."""

    def __default__(self, rule: Any, children: list[Any], meta: Any) -> Any:
        # Lark gathers repetitions in trees of its own, whose names begin with an underscore.
        return super().__default__(rule, children, meta) if rule.startswith("_") else children

    def first(self, children: list[Any]) -> Any:
        return children[0]

    opening = brace = slot = when = first

    def start(self, children: list[Any]) -> s.File:
        within, *elements = children
        classes = []
        for element in (element for group in elements for element in (group if isinstance(group, list) else [group])):
            element = element.read() if isinstance(element, _Deferred) else element
            if not isinstance(element, s.Definition):
                raise element.place.error("Syntax error: this must stand inside a class, such as `model M ... end M;`.")
            classes.append(element)
        return s.File([part.name for part in within[0].parts] if within and within[0] else [], classes)

    def long_class(self, children: list[Any]) -> s.Definition:
        prefixes, kind, name, *arguments, description, (elements, *sections), closing = children
        if name != closing:
            raise closing.place.error(f"Syntax error: '{name}' must close with `end {name};`, not `end {closing};`.")
        made = s.Definition(name.place, name=str(name), kind=str(kind), prefixes=prefixes, description=description)
        made.arguments = arguments[0] or [] if arguments else []
        if made.arguments and kind != "optimization":
            raise made.arguments[0].place.error("Syntax error: only an optimization class takes arguments.")
        for heading, items in [("public", elements), *sections]:
            for item in items:
                if isinstance(item, s.Annotation):
                    made.notes += item.arguments
                    made.inverses += item.inverses
                elif isinstance(item, _Deferred):
                    made.stored[str(item.word)] = cache(item.read)
                elif isinstance(item, s.Import):
                    made.imports.append(item)
                elif isinstance(item, s.External):
                    made.external = item
                elif heading in ("public", "protected"):
                    if heading == "protected" and isinstance(item, s.Extends):
                        item.protected = True
                    elif heading == "protected":
                        item.prefixes |= {heading}
                    made.elements.append(item)
            if heading not in ("public", "protected"):
                made.sections.append((str(heading), [item for item in items if not isinstance(item, s.Annotation)]))
        return made

    def deferred(self, children: list[Any]) -> _Deferred:
        return _Deferred(children[0])

    def extending_class(self, children: list[Any]) -> s.Definition:
        arguments = children.pop(3)
        made = self.long_class(children)
        made.elements.insert(0, s.Extends(made.place, None, arguments or []))
        return made

    def short_class(self, children: list[Any]) -> s.Definition:
        prefixes, kind, name, causality, base, dimensions, arguments, (description, notes) = children
        made = s.Definition(name.place, name=str(name), kind=str(kind), prefixes=prefixes | causality, short=True)
        made.description, made.dimensions = description, dimensions or []
        made.elements.append(s.Extends(base.place, base, arguments or [], notes))
        return made

    def enumeration(self, children: list[Any]) -> s.Definition:
        prefixes, _, name, *literals, _ = children
        made = s.Definition(name.place, name=str(name), kind="type", prefixes=prefixes, is_enumeration=True)
        for number, (word, _) in enumerate(literals, 1):
            integer = s.Reference(word.place, [s.Part(word.place, "Integer", [])])
            value = s.Literal(word.place, texts.Literal.named(number, str(word)))
            made.elements.append(
                s.Declaration(word.place, name=str(word), prefixes=frozenset({"constant"}), type=integer, value=value)
            )
        return made

    def public(self, children: list[Any]) -> Any:
        return "public", children[0]

    def protected(self, children: list[Any]) -> Any:
        return "protected", children[0]

    def external_section(self, children: list[Any]) -> Any:
        (keyword, _, call, _), elements = children
        return "public", [s.External(keyword.place, *(call or (None, None))), *elements]

    def foreign_call(self, children: list[Any]) -> tuple[s.Reference | None, s.Call]:
        result, name, arguments = children
        return result, self.call([self.name([None, name]), arguments])

    def elements(self, children: list[Any]) -> list[Any]:
        return [element for group in children for element in (group if isinstance(group, list) else [group])]

    def extends(self, children: list[Any]) -> s.Extends:
        base, arguments, annotation = children
        return s.Extends(base.place, base, arguments or [], annotation.arguments if annotation else [])

    def constrained(self, children: list[Any]) -> list[s.Element]:
        elements = self.elements(children[:1])
        if children[1]:
            _, arguments, (description, notes) = children[1]
            for element in elements:
                element.constraint = arguments or []
                element.description = element.description or description
                element.notes = element.notes + notes
        return elements

    def import_as(self, children: list[Any]) -> s.Import:
        return s.Import(children[0].place, str(children[0]), children[1])

    def import_one(self, children: list[Any]) -> s.Import:
        return s.Import(children[0].place, children[0].parts[-1].name, children[0])

    def import_all(self, children: list[Any]) -> s.Import:
        return s.Import(children[0].place, None, children[0])

    def import_some(self, children: list[Any]) -> list[s.Import]:
        return [self.import_one([self.longer_name([children[0], name])]) for name in children[1:]]

    def components(self, children: list[Any]) -> list[s.Declaration]:
        prefixes, type_, common, *declarations = children
        made = []
        for name, dimensions, modification, condition, (description, notes) in declarations:
            new = s.Declaration(name.place, name=str(name), type=type_, prefixes=prefixes, condition=condition)
            new.dimensions = [*(dimensions or []), *(common or [])]
            new.arguments, new.value = modification or ([], None)
            new.description, new.notes = description, notes
            made.append(new)
        return made

    def prefixes(self, children: list[Any]) -> frozenset[str]:
        return frozenset(map(str, children))

    def binding(self, children: list[Any]) -> Any:
        return [], children[0]

    def argument(self, children: list[Any]) -> s.Argument:
        prefixes, name, modification, _ = children
        *outer, last = name.parts
        arguments, value = modification or ([], None)
        made = s.Argument(last.place, last.name, arguments, value, prefixes & {"final"})
        for part in reversed(outer):
            made = s.Argument(part.place, part.name, [made])
        made.prefixes |= prefixes & {"each"}
        return made

    def redeclaration(self, children: list[Any]) -> s.Argument:
        (element,) = self.constrained(children)
        if not element.prefixes & {"redeclare", "replaceable"}:
            raise element.place.error("Syntax error: a ',' or '=' is missing before this, or else `redeclare`.")
        return s.Argument(element.place, element.name, prefixes=element.prefixes, redeclared=element)

    def comment(self, children: list[Any]) -> Any:
        return children[0], children[1].arguments if children[1] else []

    def description(self, children: list[Any]) -> str:
        return "".join(map(_text, children[::2]))

    def annotation(self, children: list[Any]) -> s.Annotation | list[Any]:
        ours = [argument for argument in children[0] if argument.name == "__casgrey"]
        for argument in children[0]:
            if argument.name.lower().lstrip("_").startswith("casgrey") and (
                argument.name != "__casgrey" or argument.value
            ):
                raise argument.place.error("Write this annotation as __casgrey(name=value).")
        notes = [note for argument in ours for note in argument.arguments]
        inverses = [one for argument in children[0] if argument.name == "inverse" for one in argument.arguments]
        return s.Annotation(children[0][0].place, notes, inverses) if ours or inverses else []

    def clauses(self, children: list[Any]) -> list[s.Node]:
        return [child for child in children if child]

    def commented(self, children: list[Any]) -> s.Node:
        clause, (_, notes) = children
        if notes:
            raise notes[0].place.error("A __casgrey annotation belongs on the declaration of the variable.")
        return clause

    def equality(self, children: list[Any]) -> s.Node:
        return s.Equality(children[0].place, *children)

    def assignment(self, children: list[Any]) -> s.Node:
        return s.Assignment(children[0].place, *children)

    bare = first

    def jump(self, children: list[Any]) -> s.Node:
        return s.Jump(children[0].place, str(children[0]))

    def if_clause(self, children: list[Any]) -> s.Node:
        return s.If(children[0][0].place, children[:-1], children[-1] or [])

    def for_clause(self, children: list[Any]) -> s.Node:
        return s.For(children[0][0].place, *children)

    def while_clause(self, children: list[Any]) -> s.Node:
        return s.While(children[0].place, *children)

    def when_clause(self, children: list[Any]) -> s.Node:
        return s.When(children[0].place, children[1:])

    def iterator(self, children: list[Any]) -> s.Node:
        return s.Iterator(children[0].place, str(children[0]), children[1])

    def choice(self, children: list[Any]) -> s.Node:
        return s.Choice(children[0].place, list(zip(children[:-1:2], children[1::2], strict=True)), children[-1])

    def range(self, children: list[Any]) -> s.Node:
        first, second, third = children
        return s.Range(first.place, first, second, third) if third else s.Range(first.place, first, None, second)

    def binary(self, children: list[Any]) -> s.Node:
        left, operator, right = children
        return s.Operation(left.place, str(operator), [left, right])

    def unary(self, children: list[Any]) -> s.Node:
        return s.Operation(children[0].place, str(children[0]), children[1:])

    def number(self, children: list[Any]) -> s.Node:
        (word,) = children
        return s.Literal(word.place, int(word) if word.isdigit() and len(word) < 16 else float(word))

    def string(self, children: list[Any]) -> s.Node:
        return s.Literal(children[0].place, _text(children[0]))

    def boolean(self, children: list[Any]) -> s.Node:
        return s.Literal(children[0].place, children[0] == "true")

    def last(self, children: list[Any]) -> s.Node:
        return s.Last(children[0].place)

    def colon(self, children: list[Any]) -> s.Node:
        return s.Colon(children[0].place)

    def call(self, children: list[Any]) -> s.Call:
        function, arguments = children
        made = s.Call(function.place, function, [], {})
        for argument in arguments or []:
            if not isinstance(argument, s.Node):
                name, value = argument
                if name in made.named:
                    raise name.place.error(f"The argument '{name}' is given twice.")
                made.named[str(name)] = value
            else:
                made.positional.append(argument)
        return made

    def partial_call(self, children: list[Any]) -> s.Node:
        return s.PartialCall(**vars(self.call(children[1:])))

    def parentheses(self, children: list[Any]) -> s.Node:
        opening, *items, subscripts = children
        if len(items) > 1 or items[0] is None:
            return s.Results(opening.place, items)
        if subscripts:
            return s.Indexed(opening.place, items[0], subscripts)
        return replace(items[0], place=opening.place)

    def matrix(self, children: list[Any]) -> s.Node:
        return s.Matrix(children[0][0].place, children)

    def array(self, children: list[Any]) -> s.Node:
        brace, items = children[0], children[1] or []
        if not all(isinstance(item, s.Node) for item in items):
            raise brace.place.error("Syntax error: the elements of an array have no names.")
        if items and isinstance(items[0], s.Comprehension) and items[0].place is items[0].item.place:
            return replace(items[0], place=brace.place)
        return s.Array(brace.place, items)

    def comprehension(self, children: list[Any]) -> list[s.Node]:
        return [s.Comprehension(children[0].place, *children)]

    def reference(self, children: list[Any]) -> s.Reference:
        return s.Reference(children[1].place, children[1:], bool(children[0]))

    def part(self, children: list[Any]) -> s.Part:
        return s.Part(children[0].place, str(children[0]), children[1] or [])

    def name(self, children: list[Any]) -> s.Reference:
        return self.reference([children[0], self.part([children[1], None])])

    def longer_name(self, children: list[Any]) -> s.Reference:
        return replace(children[0], parts=[*children[0].parts, self.part([children[1], None])])
