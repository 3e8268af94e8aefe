"""The arguments that name a model, shared by every command that takes one."""

import argparse
import contextlib
import json
from typing import Any

from casgrey.errors import ModelError
from casgrey.importers.loading import load_model
from casgrey.model.model import Model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model",
        metavar="MODEL",
        help="a .mo, .mop, .fmu or .py file, a Modelica package folder, a PEtab .yaml file (which needs no DATA), "
        "or a shipped model such as casgrey:FedBatch.mo",
    )
    parser.add_argument(
        "--class",
        dest="class_name",
        metavar="NAME",
        help="the class to take from a file of several, or an FMU's interface",
    )
    parser.add_argument(
        "--library",
        action="append",
        default=[],
        metavar="DIR",
        help="a Modelica library, or a folder of libraries (may be repeated; MODELICAPATH is searched too)",
    )
    parser.add_argument(
        "--modify",
        "--values",
        dest="modify",
        action="extend",
        nargs="+",
        default=[],
        metavar="NAME=VALUE",
        help="set parameters as the model is read, so that they may decide its structure: n=5 useHeatPort=true",
    )


def load(args: argparse.Namespace) -> Model:
    return load_model(args.model, args.class_name, args.library, dict(map(_name_and_value, args.modify)))


def _name_and_value(pair: str) -> tuple[str, Any]:
    """The value is a number, true or false, an array in braces or brackets, or else text."""
    name, equals, text = pair.partition("=")
    if not equals:
        raise ModelError(f"--modify takes NAME=VALUE, but got '{pair}'.")
    for form in text, text.lower().replace("{", "[").replace("}", "]"):
        with contextlib.suppress(ValueError):
            return name.strip(), json.loads(form)
    with contextlib.suppress(ValueError):
        return name.strip(), float(text)  # such as .5
    return name.strip(), text
