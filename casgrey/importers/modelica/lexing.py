"""Text to tokens.

Annotations other than ours and `inverse` are stepped over unread: drawings make up most of a library, and most of the
time that parsing it would take. So are a library's nested classes, until they are needed. Words that are keywords only
in some places are settled here too, which keeps the grammar LALR.
"""

import re
import sys
from collections.abc import Iterator, Mapping

from lark import Token

from casgrey.importers.modelica.source import MOST_NESTING, Place, Source

_STRING = r'"(?:[^"\\]++|\\.)*+"'
_QUOTED = r"'(?:[^'\\\n]++|\\.)*+'"
_COMMENT = r"//[^\n]*+|/\*.*?\*/"
_BLANK = rf"(?:[\s\ufeff]++|{_COMMENT})*+"
_TOKEN = re.compile(
    rf"""{_BLANK}(?:
      (?P<IDENT>[A-Za-z_][A-Za-z_0-9]*+|{_QUOTED})
    | (?P<NUMBER>(?:[0-9]++(?:\.(?![*/^])[0-9]*+)?|\.[0-9]++)(?:[eE][-+]?[0-9]++)?)
    | (?P<STRING>{_STRING})
    | (?P<unclosed>/\*|")
    | (?P<ADD>\.?[-+]) | (?P<MULTIPLY>\.?[*/]) | (?P<POWER>\.?\^) | (?P<RELATION><=|>=|==|<>|<|>)
    | (?P<mark>:=|.) | (?P<finish>\Z))""",
    re.VERBOSE | re.DOTALL,
)
_BRACKET = re.compile(rf"{_STRING}|{_QUOTED}|{_COMMENT}|(\()|(\))", re.DOTALL)
_INVERSE = re.compile(rf"{_STRING}|{_COMMENT}|([(,]\s*inverse\s*\()", re.DOTALL)
_OURS = re.compile(r"__casgrey|(?i:casgrey)\s*\(")  # misspelt too, so that it is not passed over in silence

_CLASSES = {
    "KIND": "class model record block connector type package function",
    "PREFIX": "redeclare final inner outer replaceable flow stream discrete parameter constant input output "
    "encapsulated partial each expandable impure",
    "SECTION": "equation algorithm",
    "BOOLEAN": "true false",
    "JUMP": "break return",
}
_WORDS = {word: kind for kind, words in _CLASSES.items() for word in words.split()}
_KIND = rf"(?:{'|'.join(_CLASSES['KIND'].split())})\s++(?:extends\s++)?"
_HEAD = re.compile(rf"(?:(?:{'|'.join(_CLASSES['PREFIX'].split())}|pure|operator)\s++)*+{_KIND}(\w++)(\s*+=)?")
_LANDMARK = re.compile(rf"{_STRING}|{_QUOTED}|{_COMMENT}|\bend\s++(\w++)|\b{_KIND}(\w++)(?!\s*=)|(;)", re.DOTALL)


class Word(Token):
    """A token and its place. A DEFERRED one is the name of a class, whose text goes up to `stop`."""

    __slots__ = ("place", "stop")
    place: Place
    stop: int


def tokens(source: Source, keywords: Mapping[str, str], span: slice, deferring: bool) -> Iterator[Word]:
    """The tokens in a `span` of `source`, ending in '$END'. `keywords` maps the grammar's strings to terminals."""
    text, (position, stop, _) = source.text, span.indices(len(source.text))
    previous, depth, subscripts, optimica, in_a_class = "", 0, 0, False, False
    while True:
        kind, value, start, position = _next(text, position, stop)
        place, in_a_class = Place(source, start), in_a_class or previous == "KIND"
        if deferring and in_a_class and previous == ";" and not subscripts and (found := _class_at(text, start)):
            kind, (value, position) = "DEFERRED", found
        elif kind == "IDENT":
            kind = _WORDS.get(value) or keywords.get(value, kind)
            if value == "annotation":
                end = _closing(place, position)
                if not _OURS.search(text, position, end) and not _declares_inverse(text, position, end):
                    position = end
                    continue
            elif value == "end" and subscripts:
                kind = "LAST"
            elif value == "constraint" and optimica and previous != ".":
                kind = "SECTION"
            elif value in ("initial", "operator", "pure", "optimization"):
                next_kind, following, _, end = _next(text, position)
                if value == "initial" and following in ("equation", "algorithm"):
                    kind, value, position = "SECTION", f"initial {following}", end
                elif value in ("operator", "pure") and following in ("record", "function", "operator"):
                    kind = "PREFIX"
                elif value in ("operator", "optimization") and next_kind == "IDENT" and previous not in (".", "KIND"):
                    kind, optimica = "KIND", optimica or value == "optimization"
        elif kind == "mark":
            if value not in keywords:
                raise place.error(f"Syntax error: the character {value!r} has no meaning in Modelica.")
            kind = keywords[value]
            depth += (value in "([{") - (value in ")]}")
            subscripts += (value == "[") - (value == "]")
            if depth > 2 * MOST_NESTING:
                raise place.error(f"Brackets are nested more than {2 * MOST_NESTING} deep, which is the limit.")
        elif kind == "unclosed":
            raise place.error(f"Syntax error: this {'comment' if value == '/*' else 'string'} is never closed.")
        word = Word("$END" if kind == "finish" else kind, value)
        word.place, word.stop = place, position
        yield word
        if kind == "finish":
            return
        previous = "KIND" if kind == "KIND" else value


def _declares_inverse(text: str, start: int, end: int) -> bool:
    return "inverse" in text[start:end] and any(match[1] for match in _INVERSE.finditer(text, start, end))


def _class_at(text: str, start: int) -> tuple[str, int] | None:
    """The name of a class that begins here, and the offset of the semicolon that ends it."""
    if not (head := _HEAD.match(text, start)):
        return None
    name, open_classes = head[1], 0 if head[2] else 1
    for match in _LANDMARK.finditer(text, head.end()):
        if match[3] and not open_classes:
            return name, match.start()
        if open_classes:
            open_classes += (match[2] == name) - (match[1] == name)
    return None


def _next(text: str, position: int, stop: int = sys.maxsize) -> tuple[str, str, int, int]:
    match = _TOKEN.match(text, position, stop)
    assert match and match.lastgroup
    return match.lastgroup, match[match.lastgroup], match.start(match.lastgroup), match.end()


def _closing(annotation: Place, position: int) -> int:
    """The offset after the parenthesis that closes this annotation."""
    text, depth = annotation.source.text, 0
    if _next(text, position)[1] == "(":
        for match in _BRACKET.finditer(text, position):
            if match.lastindex:
                depth += 1 if match.lastindex == 1 else -1
                if not depth:
                    return match.end()
    raise annotation.error("Syntax error: the parentheses of this annotation do not match.")
