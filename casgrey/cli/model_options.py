"""The arguments that name a model, shared by every command that takes one."""

import argparse

from casgrey.importers.loading import load_model
from casgrey.model.model import Model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model",
        metavar="MODEL",
        help="a .mo, .mop or .py file, a Modelica package folder, a PEtab .yaml file (which needs no DATA), "
        "or a shipped model such as casgrey:FedBatch.mo",
    )
    parser.add_argument("--class", dest="class_name", metavar="NAME", help="the class to take from a file of several")
    parser.add_argument(
        "--library",
        action="append",
        default=[],
        metavar="DIR",
        help="a Modelica library, or a folder of libraries (may be repeated; MODELICAPATH is searched too)",
    )


def load(args: argparse.Namespace) -> Model:
    return load_model(args.model, args.class_name, args.library)
