"""What the way of measuring adds to a model: readings that are means, and readings that are censored."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import casadi as ca

from casgrey.model.declarations import Unknown

if TYPE_CHECKING:
    from casgrey.model.model import Model

CENSORED = "censored"  # an input that is -1 where the truth lies below the reading, and 1 where it lies above
TAKEN = "taken"  # an impulse of 1 wherever the output is read


class Extended(NamedTuple):
    model: "Model"
    marks: dict[str, tuple[int, str]]  # the inputs that were added: the number of their output, and their kind
    sums: list[str]  # the states that were added


def extended(model: "Model", outputs: Sequence[str], censored: Sequence[str]) -> Extended:
    """A mean is the output's integral over the time that has passed. Both are states, which each reading empties."""
    averaged = [name for name in outputs if name in model._outputs and model._outputs[name].average]
    if not averaged and not censored:
        return Extended(model, {}, [])
    model, marks, sums = model._copy(), {}, []
    for name in censored:
        model.input(f"{name}.{CENSORED}")
        marks[f"{name}.{CENSORED}"] = outputs.index(name), CENSORED
    for name in averaged:
        output, taken = model._outputs[name], model.impulse(f"{name}.{TAKEN}")
        marks[f"{name}.{TAKEN}"] = outputs.index(name), TAKEN
        sums += [f"{name}.integral", f"{name}.elapsed"]
        integral, elapsed = (model._add(model._states, Unknown, key, None, start=ca.SX(0)) for key in sums[-2:])
        model.der(integral, output.expression - taken * integral, diffusion=0)
        model.der(elapsed, 1 - taken * elapsed, diffusion=0)
        mean = ca.if_else(elapsed > 0, integral / (elapsed + (elapsed <= 0)), output.expression)
        model._outputs[name] = replace(output, expression=mean)
    return Extended(model, marks, sums)
