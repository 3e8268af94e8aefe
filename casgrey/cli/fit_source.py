"""The fit that a command starts from: that of a model to its data, or a saved one."""

import argparse
from typing import Any

from casgrey.cli import data_options, fit_options, model_options
from casgrey.errors import CasgreyError, ModelError, listing
from casgrey.estimation.record import record_of
from casgrey.estimation.result import Fit
from casgrey.methods.fitting import fit
from casgrey.storage.fit import load_fit


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The flags of `fit_options` and `data_options` belong with these, after the command's own."""
    model_options.add_arguments(parser)
    parser.add_argument("data", nargs="*", metavar="DATA", help="files of measurements; none if MODEL is a saved fit")
    _add_fmu(parser)


def _add_fmu(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--fmu", metavar="FILE.fmu", help="for the saved fit of an FMU: the file, whose code is run")


def load(args: argparse.Namespace, refitting: bool = False) -> Fit:
    if not args.data:
        return saved_fits([args.model], args, refitting)[0]
    if args.fmu is not None:
        raise CasgreyError("--fmu is for a saved fit. To fit an FMU first, give it as MODEL.")
    model, data = model_options.load(args), data_options.read(args.data, args)
    return fit(model, data, fit_options.method(args, model), **fit_options.keywords(args))


def saved_fits(paths: list[str], args: argparse.Namespace, refitting: bool = False) -> list[Fit]:
    """The fits in these files. Flags that would have changed them are refused, not ignored."""
    if paths[0].startswith("casgrey:") or paths[0].lower().endswith((".mo", ".mop", ".py", ".fmu")):
        raise CasgreyError(f"Name the files of measurements after the model {paths[0]}, and before any flag.")
    allowed = ("solver", "solver_option", "restarts", "time_limit") if refitting else ()
    if given := _given_flags(args, (fit_options, data_options), allowed):
        raise CasgreyError(f"A saved fit has its own method and data, so {listing(given)} cannot be used with it.")
    return [load_fit(path, getattr(args, "fmu", None)) for path in paths]


def add_new_data(parser: argparse.ArgumentParser) -> None:
    """For a command that applies a saved fit to data. Call it after adding the command's own flags."""
    parser.add_argument("model", metavar="FIT.json", help="a fit that was saved with --out")
    parser.add_argument("data", nargs="*", metavar="DATA", help="new data (default: the fitted data)")
    parser.add_argument("--initial", **fit_options.PAIRS, help="states at the start; or else 'fitted' or 'estimate'")
    _add_fmu(parser)
    data_options.add_arguments(parser)
    parser.set_defaults(hold=None)


def load_with_new_data(args: argparse.Namespace) -> tuple[Fit, dict[str, Any]]:
    """The saved fit, and the `data` and `initial` to apply it to. New data has its hold, unless a flag says so."""
    if args.model.lower().endswith((".mo", ".mop", ".py", ".fmu")):
        raise ModelError(f"{args.model} is a model, not a fit. Fit it first: casgrey fit MODEL DATA --out fit.json")
    saved, words = load_fit(args.model, args.fmu), args.initial
    if not args.data and (given := _given_flags(args, (data_options,), ("hold",) * (args.hold is None))):
        raise CasgreyError(f"{listing(given)} says how to read new data, but no file of it is named.")
    fitted = record_of(saved).setup.experiments[0].data
    args.hold = args.hold or fitted.hold
    args.time_unit = args.time_unit or (None if fitted._unit_assumed else fitted.time_unit)
    initial = words[0] if words in (["auto"], ["fitted"], ["estimate"]) else fit_options.numbers(words, "--initial")
    return saved, {"data": data_options.read(args.data, args) if args.data else None, "initial": initial or "auto"}


def _given_flags(args: argparse.Namespace, groups: tuple, allowed: tuple[str, ...]) -> list[str]:
    parser = argparse.ArgumentParser()
    for group in groups:
        group.add_arguments(parser)
    defaults = {key: value for key, value in vars(parser.parse_args([])).items() if key not in allowed}
    return [f"--{key.replace('_', '-')}" for key, value in defaults.items() if getattr(args, key) != value]
