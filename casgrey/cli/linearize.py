"""Give the linear model of a fit: its matrices, poles, time constants and gains, and with --report its step and Bode
plots. Give a model and its data, or else one saved fit."""

import argparse
from typing import Any

from casgrey.cli import data_options, fit_options, fit_source, output_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    fit_source.add_arguments(parser)
    add = parser.add_argument_group("the linear model").add_argument
    add("--at", **fit_options.PAIRS, help="states and inputs, or one time (default: at rest, with the mean inputs)")
    add("--inputs", "--from", **fit_options.NAMES, help="its inputs (default: all)")
    add("--to", **fit_options.NAMES, help="the variables that are its outputs (default: the measured ones)")
    add("--experiment", metavar="NAME", help="whose data and parameters to take (default: the first)")
    fit_options.add_arguments(parser)
    data_options.add_arguments(parser)
    output_options.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    output_options.check(args)
    at = _point(args.at)
    with output_options.aside():
        fit = fit_source.load(args)
        result = fit.linearize(at, inputs=args.inputs, outputs=args.to, experiment=args.experiment)
    output_options.deliver(result, args)
    return 0 if fit.converged else 1


def _point(words: list[str]) -> Any:
    if len(words) != 1 or "=" in words[0]:
        return fit_options.numbers(words, "--at")
    try:
        return float(words[0])
    except ValueError:
        return words[0]  # a stamp
