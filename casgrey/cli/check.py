"""List a model's states, inputs, outputs and parameters, and say what stands in the way of a fit.

Given data too, it matches the columns and tries the start values.
"""

import argparse
import json

from casgrey.cli import data_options, fit_options, model_options, output_options
from casgrey.errors import CasgreyError
from casgrey.estimation.choice import choose
from casgrey.estimation.setup import Setup
from casgrey.estimation.starting import prepare
from casgrey.model.model import Model
from casgrey.report import model_text
from casgrey.summary import plain


def add_arguments(parser: argparse.ArgumentParser) -> None:
    model_options.add_arguments(parser)
    parser.add_argument("data", nargs="*", metavar="DATA", help="files of measurements to check it against")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    fit_options.add_arguments(parser)
    data_options.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    with output_options.aside():
        model = model_options.load(args)
        found = model_text.outline(model._system())
        found["method"] = str(fit_options.method(args, model))
        try:
            _try(model, args, found)
        except CasgreyError as error:
            found["obstacles"].append(str(error))
    print(json.dumps(plain(found), indent=1) if args.json else model_text.outline_text(found))
    return 2 if args.data and found["obstacles"] else 0


def _try(model: Model, args: argparse.Namespace, found: dict) -> None:
    method, keywords = fit_options.method(args, model), fit_options.keywords(args)
    outputs = keywords.pop("outputs")
    if args.data:
        setup = Setup.of(model, data_options.read(args.data, args), method, outputs)
        found["measured"] = setup.system.outputs
    else:
        setup = Setup.without_data(model._system(outputs), method)
    choice = choose(setup, method, **keywords)
    table = setup.parameters
    found["free"] = table.named(choice.free)
    for record in found["parameters"]:
        first = table.bases.index(record["name"])
        record.update(value=choice.values[first], free=bool(choice.free[first]))
    if args.data:
        prepare(setup, method, choice)
