"""Advice in the reader's own terms: keywords in Python, and flags on the command line.

A message names the keyword. Where the flag does not follow from it, that comes next in brackets: "fixed= (--fix)".
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_ON_COMMAND_LINE = ContextVar("on the command line", default=False)

# The keywords that messages name. A flag is its keyword with hyphens, unless it is in the second table.
_KEYWORDS = (
    "at candidates controls date_format decimal degree diffusion elements encoding experiment final_time fixed free "
    "guess huber initial kind knots max_iterations nested out outputs rate_limits rename separator sheet skip_lines "
    "solver_options sort split start starts terms time time_limit time_step time_unit timezone values"
)
_OTHER_FLAGS = {"fixed": "--fix", "values": "--set", "rate_limits": "--rate-limit"}
_CALLS = {
    r"casgrey\.fit with fixed=": "casgrey fit with --fix",
    r"casgrey\.(bootstrap|compare|fit|improve|profile|suggest)\b(\(fit\))?": r"casgrey \1",
    r"fit\.predict\(parameters=True\)": "casgrey predict --parameters",
    r"fit\.(derived|linearize|predict|validate)\(\)(?!\.\w)": r"casgrey \1",
    r"print\(fit\)": "its printout",
    r"EKF\(huber=([\d.]+)\)": r"--method ekf --huber \1",
    r"AMLE\(marginal=True\)": "--method amle --marginal",
    r"(?<=Raise )(time_limit|max_iterations)\b(?!=)|(?<=Check )(solver_options)\b(?!=)": r"\1\2=",
    r"(?<=\()\w+=, (?=--)": "",
    r"(?:[Dd]ata\.(?:merge|split|window)|fit\.save)(?:\([^()]*\))? \((--[^()]+)\)": r"\1",
    r"initial=\{'NAME': VALUE\}": "--initial NAME=VALUE",
}
_OF_DATA = r"\swith ((?:rename|constants|missing|fill_gaps)=)"  # which a fit itself does not take
_VALUE = r"""True|-?\d+(?:\.\d+)?(?:e-?\d+)?|'[^']*'|"[^"]*"|"""
# A keyword after a bracket or a comma belongs to a call, or to a Modelica modifier, and so stays as it is.
_KEYWORD = rf"(?<!\S)(?<!\w, (?=\w+=\w))({'|'.join(_KEYWORDS.split())})=({_VALUE})(?=[.,;:]?(?:\s|$))"
# Some messages give both, as in "name it with time= (--time)", or "kind (--kind) must be".
_BOTH = rf"(?:^\w+|(?<=\s)\w+=({_VALUE}|\[[^]]*\]|{{[^}}]*}})) \((--[a-z0-9-]+|-n)( [^)]+)?\)"
_FLAG_IN_BRACKETS = r" \((?:--[a-z]|-n\b)(?:[^()]|\([^()]*\))*\)|(?<==), --[a-z-]+(?=\))"


@contextmanager
def on_command_line() -> Iterator[None]:
    token = _ON_COMMAND_LINE.set(True)
    try:
        yield
    finally:
        _ON_COMMAND_LINE.reset(token)


def worded(message: object) -> str:
    """The message, with flags for its keywords if a command is running, and otherwise without flags."""
    text = str(message)
    if not _ON_COMMAND_LINE.get():
        text = re.sub(_FLAG_IN_BRACKETS, "", text)
        found = None if "read_data" in text else re.search(_OF_DATA, text)
        return f"{text} {found[1]} is an argument of read_data and Data." if found else text
    for call, command in _CALLS.items():
        text = re.sub(call, command, text)
    return re.sub(_KEYWORD, _as_flag, re.sub(_BOTH, _flag_alone, text))


def _as_flag(found: re.Match[str]) -> str:
    keyword, value = found.groups()
    flag = _OTHER_FLAGS.get(keyword, f"--{keyword.replace('_', '-')}")
    return flag if value in ("", "True") else f"{flag} {_plain(value)}"


def _flag_alone(found: re.Match[str]) -> str:
    value, flag, argument = found.groups()
    is_shown = value not in (None, "", "True") and value[0] not in "[{"
    return flag + (argument or (f" {_plain(value)}" if is_shown else ""))


def _plain(value: str) -> str:
    """Without quotes, unless a shell would need them."""
    return value[1:-1] if re.fullmatch(r"""['"][\w.-]+['"]""", value) else value
