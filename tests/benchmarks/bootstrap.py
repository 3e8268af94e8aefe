"""The bootstrap of the drum boiler: python tests/benchmarks/bootstrap.py [--scale SHARE] [peer] [workers] [memory]

peer: 500 replicates, with the fit that they start from, against one fit by SciPy, in CPU time.
workers: two processes against one, in wall time. It needs two idle cores.
memory: the growth of the peak resident memory from 1,000 replicates to 10,000, kept in a file as they finish.
The exit status is 1 if a target is missed. It needs ../shared/cases.
"""

import argparse
import resource
import statistics
import sys
import tempfile
import time
from pathlib import Path

import casgrey as cg

TESTS = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(TESTS))


def drum():
    import published

    return cg.fit(*published.peer_drum(TESTS.parents[1] / "shared" / "cases"))


def seconds(clock, function, *args, **options):
    start = clock()
    function(*args, **options)
    return clock() - start


def replicate(fit, n, **options):
    result = cg.bootstrap(fit, n, seed=1, **options)
    if result.failures:
        sys.exit(f"{len(result.failures)} replicates failed")


def peer(scale):
    import peers

    theirs = statistics.median(seconds(time.process_time, peers.drum) for _ in range(3))
    ours = seconds(time.process_time, lambda: replicate(drum(), 500))
    print(f"500 replicates take {ours:.2f} s, as long as {ours / theirs:.1f} SciPy fits of {theirs:.2f} s")
    return ours < 500 * theirs / 5  # the target: a replicate costs under a fifth of a fit by SciPy


def workers(scale):
    fit, n = drum(), int(3000 * scale)
    replicate(fit, 200)  # so that both find the compiled kernels
    one = seconds(time.perf_counter, replicate, fit, n)
    cold, warm = (seconds(time.perf_counter, replicate, fit, n, workers=2) for _ in range(2))
    print(f"{n} replicates take {one:.1f} s in this process. Two workers are {one / cold:.2f} times as fast with their")
    print(f"start counted, and {one / warm:.2f} times once they are running (target: 1.7)")
    return one / warm >= 1.7


def memory(scale):
    fit, peaks, counts = drum(), [], (int(1000 * scale), int(10_000 * scale))
    with tempfile.TemporaryDirectory() as folder:
        for n in counts:
            replicate(fit, n, out=Path(folder, f"{n}.jsonl"))
            peaks.append(
                resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
            )
    print(f"The peak memory is {peaks[0]:.0f} MB after {counts[0]} replicates, and {peaks[1]:.0f} MB after {counts[1]}")
    return peaks[1] < 1.05 * peaks[0]


if __name__ == "__main__":
    parts = {part.__name__: part for part in (memory, peer, workers)}  # memory first, as a peak never falls
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help="default: all")
    parser.add_argument("--scale", type=float, default=1.0, help="of the replicates for workers and memory")
    args = parser.parse_args()
    met = [parts[name](args.scale) for name in args.parts or parts]
    sys.exit(0 if all(met) else 1)
