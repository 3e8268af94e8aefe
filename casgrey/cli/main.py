"""Grey-box modelling: fit a physical model to measurements, and learn how far to trust it."""

import argparse
import io
import logging
import os
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module

from casgrey import __version__
from casgrey.advice import on_command_line, worded
from casgrey.errors import CasgreyError
from casgrey.importers.petab.loading import is_petab

# Only the chosen command's module is imported, so that --help answers at once.
COMMANDS = {
    "fit": "estimate a model's parameters from data",
    "check": "list a model's parts, and what stands in the way of a fit",
    "data": "show how a file of measurements is read",
    "simulate": "run a model on given inputs, with or without noise",
    "predict": "forecast from a saved fit, with bands",
    "validate": "test a saved fit's residuals, on its own data or on new data",
    "linearize": "give a fit's matrices, poles, time constants and gains",
    "profile": "find an interval from the likelihood of a parameter or a derived quantity",
    "suggest": "find the term that a model lacks",
    "improve": "make the best change to a model, again and again",
    "stepwise": "release parameters one by one, by likelihood-ratio tests",
    "bootstrap": "find intervals by refitting simulated data",
    "compare": "fit by several methods, side by side",
    "batch": "fit one model to many files",
    "report": "turn a saved result into a web page",
    "optimize": "solve an optimal control problem written in Optimica",
}
_QUIET = 5.0  # seconds before progress is written to a standard error that is no terminal


def _take_data_from(problem: str, command: argparse.ArgumentParser, arguments: list[str]) -> None:
    """A PEtab problem is its own DATA, unless other files or times are given."""
    for action in command._actions:
        if action.dest == "data" and not action.option_strings and "--times" not in arguments:
            action.required, action.default = False, [problem]


@on_command_line()
def main(arguments: Sequence[str] | None = None) -> int:
    """Exit with 0, with 1 for a result that did not converge, or with 2 for bad input."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    # The matrices are small: further threads of the linear algebra would only slow the start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a name may hold letters that the terminal lacks
    parser = argparse.ArgumentParser(prog="casgrey", description=__doc__)
    parser.add_argument("--version", action="version", version=f"casgrey {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    try:
        for name, summary in COMMANDS.items():
            command = commands.add_parser(name, help=summary, allow_abbrev=False)
            if arguments[:1] == [name]:
                module = import_module(f"casgrey.cli.{name}")
                command.description = module.__doc__
                module.add_arguments(command)
                if len(arguments) > 1 and is_petab(arguments[1]):
                    _take_data_from(arguments[1], command, arguments)
        args = parser.parse_args(arguments or ["--help"])
        with warnings.catch_warnings(), _logging(getattr(args, "log", None)):
            warnings.showwarning = lambda message, *_, **__: print(f"warning: {worded(message)}", file=sys.stderr)
            status = module.run(args)
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (CasgreyError, OSError) as error:
        place = f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else error
        print(f"error: {worded(place)}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
    return status


@contextmanager
def _logging(path: str | None) -> Iterator[None]:
    """Send progress to the file `path`. Without one, it goes to standard error unless a terminal shows a bar there."""
    log = logging.getLogger("casgrey")
    if path is None and (sys.stderr is None or sys.stderr.isatty()):
        yield
        return
    handler = logging.StreamHandler(sys.stderr) if path is None else logging.FileHandler(path, encoding="utf-8")
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%d %H:%M:%S"))
    if path is None:  # a quick command stays silent
        handler.addFilter(lambda record: record.created > began + _QUIET)
    began, level = time.time(), log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        handler.close()
