"""Damage files at random, and open each under caps on memory and time. It needs a system that has fork.

    python tests/benchmarks/fuzz.py [SECONDS FOR EACH KIND] [models] [tables] [fits] [journals]

The variable MORE_MODELS may name a folder of further Modelica files to start from.

A fault is any other error than casgrey's own, a crash, or a cap that is reached. It is printed with its seed.
"""

import os
import resource
import signal
import sys
import tempfile
import time
import traceback
from collections import Counter
from multiprocessing import Array
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))
import damage

MEMORY, SECONDS = 4 * 2**30, 10  # of address space, and of processor time for one file
OUTCOMES = ("read", "refused", "fault")


def work(kind, originals, path, end, counts):
    """In a child process. `counts` are shared, so the parent knows the seed at which this died."""
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY, MEMORY))
    while time.time() < end:
        signal.setitimer(signal.ITIMER_PROF, SECONDS)
        try:
            outcome = damage.outcome(kind, originals, sum(counts), path)
        except Exception as error:
            own = [
                frame for frame in traceback.extract_tb(error.__traceback__) if "casgrey" in Path(frame.filename).parts
            ]
            place = f"{Path(own[-1].filename).name}:{own[-1].lineno}" if own else ""
            print(f"{kind} {sum(counts)}: {place} {error!r:.150}", flush=True)
            outcome = "fault"
        counts[OUTCOMES.index(outcome)] += 1


def fuzz(kind, seconds):
    with tempfile.TemporaryDirectory() as folder:
        originals = list(damage.KINDS[kind][0](Path(folder)))
        end, counts = time.time() + seconds, Array("q", len(OUTCOMES), lock=False)
        while time.time() < end:
            if os.fork() == 0:
                work(kind, originals, Path(folder, "damaged"), end, counts)
                os._exit(0)
            if status := os.waitstatus_to_exitcode(os.wait()[1]):
                print(f"{kind} {sum(counts)}: the process ended with {status}", flush=True)
                counts[-1] += 1
    return Counter(dict(zip(OUTCOMES, counts, strict=True)))


def main(seconds=120, *kinds):
    tallies = {kind: fuzz(kind, float(seconds)) for kind in kinds or damage.KINDS}
    for kind, tally in tallies.items():
        print(kind, dict(tally))
    return int(any(tally["fault"] for tally in tallies.values()))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
