"""Predict every named variable from a saved fit, and write it as CSV with its standard deviation. New data needs only
the inputs."""

import argparse

from casgrey.cli import fit_options, fit_source, output_options
from casgrey.errors import ModelError, suggestion


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the prediction")
    horizon = group.add_mutually_exclusive_group()
    horizon.add_argument("--steps", type=_steps, default=1, metavar="N", help="rows ahead, or 'free' (default: 1)")
    horizon.add_argument("--smooth", action="store_true", help="use all the readings, the later ones too")
    add = group.add_argument
    add("--parameters", action="store_true", help="include the parameters' uncertainty, and write 95 %% bands")
    add("--columns", **fit_options.NAMES, help="write only these variables")
    add("--out", metavar="FILE.csv", help="write here in place of standard output")
    add("--json", action="store_true", help="print one JSON object, with a list for each column")
    fit_source.add_new_data(parser)


def _steps(text: str) -> int | None:
    if text.lower() in ("free", "none"):
        return None
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"give a whole number from 0 up, or 'free' for free simulation, not {text}")
    return int(text)


def run(args: argparse.Namespace) -> int:
    output_options.check(args)
    with output_options.aside():
        fit, options = fit_source.load_with_new_data(args)
        options["parameters"] = args.parameters
        frame = fit.smooth(**options) if args.smooth else fit.predict(steps=args.steps, **options)
        if args.data:
            print(frame.attrs["initial"])
    variables = [name for name in frame if f"{name}.std" in frame]
    for name in args.columns or ():
        if name not in variables:
            raise ModelError(f"The model has no variable '{name}'. {suggestion(name, variables)}")
    wanted = (name + end for name in args.columns or variables for end in ("", ".std", ".lower", ".upper"))
    frame = frame[[name for name in wanted if name in frame]]
    output_options.write_frame(frame, args)
    return 0 if fit.converged else 1
