"""An outline of a model: its parts with their units, and whether it is ready to be fitted."""

import math
import textwrap
from typing import Any

import casadi as ca

from casgrey.errors import listing
from casgrey.model.declarations import Quantity
from casgrey.model.system import System
from casgrey.report.text import WIDTH, bullet, columns, count


def outline(system: System) -> dict[str, Any]:
    model, eventful = system.model, system.schedule or system

    def label(quantity: Quantity, **more: Any) -> dict[str, Any]:
        return {"name": quantity.name, **more, "unit": quantity.unit, "description": quantity.description}

    def start(x: Any) -> str:
        if x.steady:
            return "steady"
        if x.solved:
            return "from the initial equations"
        if isinstance(x.start, ca.SX):
            return textwrap.shorten(str(x.start), 30, placeholder="an expression")
        return f"{x.start:g}, {'fixed' if x.fixed else 'estimated'}"

    return {
        "model": model.name,
        "linear": system.linear,
        **({} if system.simulator is None else {"fmu": system.simulator.summary}),
        "states": [label(x, start=start(x)) for x in model._states.values()]
        + [label(model._variables[name], start=words) for name, words in _simulated_starts(system).items()],
        "discrete": [label(d, start=start(d)) for d in model._discretes.values()],
        "events": [] if eventful.events is None else [eventful.labels[i] for i in eventful.events.relations],
        "delays": [lag.name for lag in system.lags],
        "inputs": [label(u) for u in model._inputs.values()],
        "outputs": [label(y) for y in model._outputs.values()],
        "parameters": [label(p, value=p.value, min=p.min, max=p.max, free=p.free) for p in model._parameters.values()],
        "algebraic": list(model._algebraics),
        "variables": [name for name in model._variables if name not in model._outputs and name not in system.states],
        "obstacles": [],
    }


def _simulated_starts(system: System) -> dict[str, str]:
    """For each state of a model that can only be run, where it starts."""
    if (simulator := system.simulator) is None:
        return {}
    known = {**simulator.start_parameters, **{name: f"{value:g}, fixed" for name, value in simulator.starts.items()}}
    return {name: known.get(name, "computed") for name in simulator.states}


def outline_text(found: dict[str, Any]) -> str:
    if found["obstacles"]:
        lines = [f"{found['model']} cannot be fitted yet.", *map(bullet, found["obstacles"])]
    else:
        ready = f"is ready to be fitted by {found['method']}"
        lines = [f"{found['model']} {ready}, with {count(len(found['free']), 'free parameter')}."]
        if "measured" in found:
            lines.append(bullet(f"The data measures {listing(found['measured'])}."))
        else:
            outputs = [output["name"] for output in found["outputs"]]
            measured = f"readings of {listing(outputs)}" if outputs else "a column named after any variable"
            inputs = f"the inputs {listing(u['name'] for u in found['inputs'])}, and " if found["inputs"] else ""
            lines.append(bullet(f"Beside the time, the data needs {inputs}{measured}."))
    if "fmu" in found:
        lines.append(bullet(found["fmu"]))
    elif found["states"]:
        loops = f", with {listing(found['algebraic'])} in algebraic equations" if found["algebraic"] else ""
        lines.append(bullet(f"It is {'linear' if found['linear'] else 'nonlinear'} in its states{loops}."))
    if found["events"]:
        lines.append(bullet(f"It has an event wherever one of these changes: {listing(found['events'])}."))
    if found["delays"]:
        lines.append(bullet(f"It has dead time: {listing(found['delays'])}."))
    for kind in ("states", "discrete", "inputs", "outputs", "parameters"):
        if records := found[kind]:
            rows = [[kind, *list(records[0])[1:]], *([_cell(value) for value in row.values()] for row in records)]
            lines += ["", *columns(rows, left=("start", "free", "unit", "description"))]
    if found["variables"]:
        lines += ["", *textwrap.wrap(f"These can be measured too: {listing(found['variables'], 40)}.", WIDTH)]
    return "\n".join(lines)


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return "free" if value else "fixed"
    if isinstance(value, float):
        return f"{value:g}" if math.isfinite(value) else ""
    return "".join(letter if letter.isprintable() else " " for letter in value)
