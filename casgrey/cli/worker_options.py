"""The flags that say where many fits run, shared by the studies and by a fit's random starts."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from casgrey.cli import output_options
from casgrey.errors import CasgreyError, extra_needed
from casgrey.storage import journal

OUT = "keep each fit here as it finishes; running again resumes. FILE.csv gets the table, and FILE.jsonl the fits"
_UNKEPT = "With --out FILE, a study that is interrupted can be resumed."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    section = parser.add_argument_group("where to run")
    section.add_argument(
        "--log", metavar="FILE.log", type=_log_file, help="append the progress of long work to this file"
    )
    group = section.add_mutually_exclusive_group()
    group.add_argument("--workers", type=int, default=1, metavar="N", help="local processes; -1 for one on each core")
    group.add_argument("--scheduler", metavar="ADDRESS", help="a running Dask scheduler, such as tcp://HOST:8786")


def _log_file(path: str) -> str:
    """The suffix keeps a flag whose value was forgotten from appending to the next file, which may be the data."""
    if not path.lower().endswith(".log"):
        raise argparse.ArgumentTypeError(f"end its name in .log, not as {path} does")
    return path


@contextmanager
def working(args: argparse.Namespace, resumable: bool = True) -> Iterator[Any]:
    """The `workers` that the flags ask for. Within this, whatever is printed stays out of the result."""
    with output_options.aside():
        try:
            with nullcontext(args.workers) if args.scheduler is None else _client(args.scheduler) as workers:
                yield workers
        except KeyboardInterrupt:
            if resumable:
                kept = journal.written(args.out)
                print(f"The finished fits are in {kept[0]}. Run this again to resume." if kept else _UNKEPT)
            raise


def _client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise CasgreyError(extra_needed("--scheduler", "'dask[distributed]'", "dask")) from None
    if not address.strip():
        raise CasgreyError("--scheduler needs an address, such as tcp://HOST:8786.")
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise CasgreyError(
            f"No Dask scheduler answers at {address} ({error}). Start one with: dask scheduler"
        ) from None
    if not client.nthreads():
        print(f"Waiting for a worker. Start one with: dask worker {address} --nthreads 1")
    return client
