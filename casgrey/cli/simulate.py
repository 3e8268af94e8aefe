"""Run a model on the inputs and times of a data file, and write every named variable as CSV."""

import argparse

import numpy as np
import pandas as pd

from casgrey.cli import data_options, fit_options, model_options, output_options
from casgrey.data.table import Data
from casgrey.dynamics.simulation import simulate
from casgrey.errors import DataError, ModelError, suggestion

_MOST_ROWS = 10_000_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    model_options.add_arguments(parser)
    parser.add_argument("data", nargs="*", metavar="DATA", help="files that give the times and the inputs")
    add = parser.add_argument_group("the simulation").add_argument
    add("--times", nargs=3, type=float, metavar=("FROM", "TO", "STEP"), help="the times, where there is no data file")
    add("--set", "--fix", **fit_options.PAIRS, help="parameter values, in place of the model's own")
    add("--noise", action="store_true", help="add the process and measurement noise")
    add("--seed", type=int, help="for the noise")
    add("--columns", **fit_options.NAMES, help="write only these variables and inputs")
    add("--out", metavar="FILE.csv", help="write here in place of standard output")
    add("--json", action="store_true", help="print one JSON object, with a list for each column")
    data_options.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    output_options.check(args)
    with output_options.aside():
        model = model_options.load(args)
        frames = simulate(model, _data(args), fit_options.numbers(args.set, "--set"), noise=args.noise, seed=args.seed)
    frame = pd.concat(frames, names=["experiment"]) if len(frames) > 1 else next(iter(frames.values()))
    for name in args.columns or ():
        if name not in frame:
            raise ModelError(f"The model has no variable '{name}'. {suggestion(name, frame.columns)}")
    frame = frame[args.columns or frame.columns]
    output_options.write_frame(frame, args)
    return 0


def _data(args: argparse.Namespace) -> dict[str, Data]:
    if bool(args.data) == bool(args.times):
        raise DataError("Give either a data file with the times and inputs, or --times FROM TO STEP.")
    if args.data:
        return data_options.read(args.data, args)
    first, last, step = args.times
    if not (step > 0 and 0 < (last - first) / step < _MOST_ROWS):
        raise DataError(f"--times needs FROM below TO, and a STEP above zero that gives under {_MOST_ROWS:,} rows.")
    times = first + step * np.arange(int((last - first) / step + 1e-9) + 1)
    columns = {"time": times, **fit_options.numbers(args.constant, "--constant")}
    return {"1": Data(pd.DataFrame(columns), t0=args.t0)}
