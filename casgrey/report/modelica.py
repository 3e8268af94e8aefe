"""A fit as a Modelica model: one that extends the original with the fitted values, or else a flat class."""

import re
import tempfile
import warnings
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from casgrey import files
from casgrey.dynamics.simulation import simulate
from casgrey.errors import CasgreyError, ModelError, listing
from casgrey.estimation.record import record_of
from casgrey.importers.loading import load_model
from casgrey.report.views.fit import summary, verdict
from casgrey.storage.modelica import body, refusal
from casgrey.storage.modelica_events import has_events
from casgrey.storage.notation import Notation

if TYPE_CHECKING:
    from casgrey.estimation.result import Fit

_MARK = "// Fitted by casgrey."
_IDENTIFIER = r"[A-Za-z_]\w*|'(?:[^'\\]|\\.)*'"
_PART = re.compile(rf"({_IDENTIFIER})(?:\[([\d,]+)\])?(?:\.|$)")
_SAME_RUN, _ROUNDING = 1e-3, 1e-7  # of a variable's range and of its size: two simulations of one model differ less
_NOTES = ("diffusion", "variance", "initialGuess")

Steps = tuple[str, ...]
Index = tuple[int, ...]


def check_replaceable(path: Path) -> None:
    if path.is_file() and (content := path.read_bytes()).strip() and _MARK.encode() not in content:
        raise CasgreyError(f"Cannot write {path}: it holds a model that casgrey did not write. Choose another name.")


def write(fit: "Fit", path: Path) -> None:
    check_replaceable(path)
    origin = fit.model._origin
    if origin is None:
        files.write_atomically(path, _flat(fit, _class_name(path.stem, f".{fit.model.name}")))
    else:
        files.write_atomically(path, source(fit, _class_name(path.stem, origin)))


def _flat(fit: "Fit", name: str) -> str:
    """For a model that was written in Python, or whose equations have been changed since it was read."""
    table, solution = record_of(fit).setup.parameters, record_of(fit).solution
    own = [i for i in table.slots[0] if table.names[i] in fit.values.index]
    values = {table.bases[i]: solution.values[i] for i in own}
    lines = body(fit.model, values, (table.bases[i] for i in own if solution.free[i]))
    text = "\n".join([f"model {name}", *_remarks(fit, []), *lines, f"end {name};", ""])
    if has_events(fit.model):
        _check_events(fit, text)
    return text


def _check_events(fit: "Fit", text: str) -> None:
    """Modelica's rules for events differ in corners, so the class must repeat the first experiment when read back."""
    record = record_of(fit)
    system, table, run = record.setup.system, record.setup.parameters, record.setup.experiments[0]
    values = {table.bases[i]: record.solution.values[i] for i in table.slots[0] if table.roles[i] == "mean"}
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        (path := Path(folder, "Written.mo")).write_text(text, encoding="utf-8")
        try:
            ours, theirs = simulate(fit.model, run.data, values), simulate(load_model(path), run.data)
        except CasgreyError as error:
            raise refusal(fit.model, f"Its events cannot be checked there: {error}") from None
    quoted = Notation(fit.model, "modelica", 0).name
    for name in dict.fromkeys([*system.states, *system.outputs]):
        own, other = ours[name].to_numpy(), theirs[name if name in theirs else quoted(name)].to_numpy()
        allowed = _SAME_RUN * np.ptp(own) + _ROUNDING * np.abs(own).max()
        if not (np.abs(own - other) <= allowed).all():
            raise refusal(fit.model, f"By Modelica's rules for events, {name} would take another course.")


def _remarks(fit: "Fit", more: list[str]) -> list[str]:
    experiments = record_of(fit).setup.parameters.experiments
    comments = [f"{summary(fit)[0]}.", verdict(fit), *(warning.message for warning in fit.warnings)]
    if len(experiments) > 1:
        comments.append(f"Values that differ between experiments are those of '{experiments[0]}'.")
    return [f"  {_MARK}", *(f"  // {line}" for comment in [*comments, *more] for line in comment.splitlines())]


def _class_name(stem: str, origin: str) -> str:
    """Other tools want a class to be called as its file is."""
    from casgrey.importers.modelica.parsing import parse
    from casgrey.importers.modelica.source import Source

    if re.fullmatch(r"[A-Za-z_]\w*", stem, re.ASCII) and stem != origin.split(".")[0]:
        try:
            parse(Source(stem, f"model {stem} end {stem};"))
        except ModelError:  # a keyword
            pass
        else:
            return stem
    return re.sub(r"\W", "", origin.split(".")[-1], flags=re.ASCII).lstrip("0123456789") + "Fitted"


def source(fit: "Fit", name: str) -> str:
    table, model, values = record_of(fit).setup.parameters, fit.model, record_of(fit).solution.values
    used = np.isin(table.names, fit.values.index)
    changed = used & (record_of(fit).solution.free | (values != table.declared_values))
    own = table.slots[0][used[table.slots[0]]]
    known = {table.bases[i]: values[i] for i in own}
    settings = {table.bases[i]: values[i] for i in own if changed[i]}
    modifiers, notes, left = _trees(fit, settings, known)
    if left:
        warnings.warn(
            f"The Modelica model leaves {listing(left)} as in the original, and so differs from the fit: an equation "
            "sets it, or it shares an array with elements that are no parameters. Its value is in a comment.",
            stacklevel=5,
        )
    comments = []
    if rest := [i for i in np.flatnonzero(changed) if i not in own or table.bases[i] in left]:
        comments += ["Not set below:", *(f"  {table.names[i]} = {float(values[i])!r}" for i in rest)]
    if any(name.endswith((".variance", ".diffusion")) for name in settings):
        comments.append("A later fit takes the noise levels below as known. Remove them to estimate them again.")
    kind = "model" if model._goal is None else "optimization"
    clause = f"  extends {model._origin}{_nested(modifiers, '    ')}"
    if notes:
        clause += f"\n    annotation(__casgrey{_nested(notes, '      ')})"
    return "\n".join([f"{kind} {name}", *_remarks(fit, comments), f"{clause};", f"end {name};", ""])


def _trees(
    fit: "Fit", settings: Mapping[str, float], known: Mapping[str, float]
) -> tuple[dict[str, Any], dict[str, Any], list[str]]:
    """The modifiers, the annotations, and the names that neither can set. Modelica sets an array only as a whole."""
    overruled, quantities = fit.model._overruled, record_of(fit).setup.system.quantities
    shapes: dict[Steps, Index] = {}
    for steps, index in filter(None, map(_split, quantities)):
        shapes[steps] = tuple(map(max, index, shapes.get(steps, index)))
    arrays: dict[Steps, dict[Index, str]] = defaultdict(dict)
    for name in known:
        if parts := _split(name):
            arrays[parts[0]][parts[1]] = name
    modifiers: dict[str, Any] = {}
    notes: dict[str, Any] = {}
    for name, text in fit.model._modified.items():
        _put(modifiers, tuple(name.split(".")), text)
    done = set()
    for steps, names in arrays.items():
        if not settings.keys() & names.values():
            continue
        owner = steps if steps in shapes else steps[:-1]
        elements = {index: known[name] for index, name in names.items()}
        if steps[-1] == "start" and owner != steps:
            elements = _initial_values(fit, owner) | elements
        if len(elements) < np.prod(shapes[owner]):
            continue
        value = _literal(elements, shapes[owner])
        _put(notes if owner != steps and steps[-1] in _NOTES else modifiers, steps, value)
        if any(overruled.get(name) == "initialGuess" for name in names.values()):
            _put(notes, (*owner, "initialGuess"), value)
        done |= {name for name in names.values() if overruled.get(name) != "closed"}
    return modifiers, notes, [name for name in settings if name not in done]


def _initial_values(fit: "Fit", owner: Steps) -> dict[Index, float]:
    """Of each element of an array, to stand as the start of those that have no start to estimate."""
    system, run = record_of(fit).setup.system, record_of(fit).setup.experiments[0]
    names = {parts[1]: name for name in system.variables if (parts := _split(name)) and parts[0] == owner}
    p = record_of(fit).solution.values[record_of(fit).setup.parameters.slots[0]]
    others = run.inputs(system, p)[0], run.data.t0, p
    x0 = system.function("start", [system.x0]).call([np.zeros(system.nx), *others])[0]
    values = system.function("elements", [system.variables[name] for name in names.values()]).call([x0, *others])
    return {index: float(value) for index, value in zip(names, values, strict=True) if np.isfinite(float(value))}


def _split(name: str) -> tuple[Steps, Index] | None:
    """'wall[2].R' as ('wall', 'R') and (2,). None for a name, such as 'der(x)', that no modifier can reach."""
    parts = list(_PART.finditer(name))
    if "".join(part[0] for part in parts) != name:
        return None
    return tuple(part[1] for part in parts), tuple(int(k) for part in parts if part[2] for k in part[2].split(","))


def _literal(elements: Mapping[Index, float], shape: Index, index: Index = ()) -> str:
    if len(index) == len(shape):
        return repr(float(elements[index]))
    return "{" + ", ".join(_literal(elements, shape, (*index, k + 1)) for k in range(shape[len(index)])) + "}"


def _put(tree: dict[str, Any], steps: Steps, value: str) -> None:
    for step in steps[:-1]:
        tree = tree.setdefault(step, {})
    tree[steps[-1]] = value


def _nested(tree: Mapping[str, Any], indent: str | None = None) -> str:
    """Such as (a=1, b(c=2)), with a line for each of a and b where an `indent` is given."""
    items = [f"{key}={item}" if isinstance(item, str) else key + _nested(item) for key, item in tree.items()]
    if not items:
        return ""
    return f"({', '.join(items)})" if indent is None else f"(\n{indent}" + f",\n{indent}".join(items) + ")"
