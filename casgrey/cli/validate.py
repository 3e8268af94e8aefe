"""Test the residuals and the state equations of a saved fit, on its own data or on new data."""

import argparse

from casgrey.cli import fit_source, output_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the tests").add_argument
    add("--diffusion", action=argparse.BooleanOptionalAction, help="test each equation for process noise, by refits")
    add("--risk", type=float, default=0.05, help="that a right model fails some test (default: 0.05)")
    fit_source.add_new_data(parser)
    output_options.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    output_options.check(args)
    with output_options.aside():
        fit, options = fit_source.load_with_new_data(args)
        result = fit.validate(diffusion=args.diffusion, risk=args.risk, **options)
    output_options.deliver(result, args)
    return 0 if fit.converged else 1
