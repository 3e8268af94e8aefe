"""Find the interval of a parameter or a derived quantity from its profile likelihood. Give a model and its data, or
else one saved fit."""

import argparse

from casgrey.cli import data_options, fit_options, fit_source, output_options
from casgrey.studies.profile import profile


def add_arguments(parser: argparse.ArgumentParser) -> None:
    fit_source.add_arguments(parser)
    parser.add_argument("--name", required=True, help="the parameter or the derived quantity")
    fit_options.add_arguments(parser)
    data_options.add_arguments(parser)
    output_options.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    output_options.check(args)
    with output_options.aside():
        fit = fit_source.load(args, refitting=True)
        if not fit.converged:
            print("There is no profile, as the fit did not converge.")
        result = profile(fit, args.name, **fit_options.search(args)) if fit.converged else fit
    output_options.deliver(result, args)
    return 0 if fit.converged else 1
