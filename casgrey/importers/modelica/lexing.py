"""Text to tokens.

Annotations that are not ours are stepped over unread: drawings make up most of a library, and most of the time that
parsing it would take. Words that are keywords only in some places are settled here too, which keeps the grammar LALR.
"""

import re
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


class Word(Token):
    """A token and its place."""

    __slots__ = ("place",)
    place: Place


def tokens(source: Source, keywords: Mapping[str, str]) -> Iterator[Word]:
    """The tokens of `source`, ending in '$END'. `keywords` maps the grammar's own strings to their terminals."""
    text, position = source.text, 0
    previous, depth, subscripts, optimica = "", 0, 0, False
    while True:
        kind, value, start, position = _next(text, position)
        place = Place(source, start)
        if kind == "IDENT":
            kind = _WORDS.get(value) or keywords.get(value, kind)
            if value == "annotation":
                end = _closing(place, position)
                if not _OURS.search(text, position, end):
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
        word.place = place
        yield word
        if kind == "finish":
            return
        previous = "KIND" if kind == "KIND" else value


def _next(text: str, position: int) -> tuple[str, str, int, int]:
    match = _TOKEN.match(text, position)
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
