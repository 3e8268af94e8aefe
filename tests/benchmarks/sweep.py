"""Are the verdicts true? Fit generated problems of many families, and judge each by SciPy at tight tolerances.

    python tests/benchmarks/sweep.py [COUNT [FIRST SEED]]

It exits with 1 if a clean verdict misleads, or if under 97 % converge. tests/core/test_sweep.py is its quick mode.
"""

import sys
from collections import Counter
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))
import families

TIME_LIMIT = 60  # seconds. A fit that reaches it counts as not converged.


def main(count=300, first=0):
    verdicts = {}
    for seed in range(first, first + count):
        problem = families.Problem(seed)
        verdict = verdicts[seed] = families.judge(problem, time_limit=TIME_LIMIT)
        if not (abs(verdict.error) <= 0.01 and verdict.gain >= -0.01):
            print(f"{seed} ({problem}): {'MISLEADS' if verdict.misleads else 'flagged'}: {verdict}", flush=True)

    converged = [verdict for verdict in verdicts.values() if verdict.converged]
    clean = [verdict for verdict in converged if not verdict.warnings]
    misleading = sum(verdict.misleads for verdict in clean)
    print(f"{len(converged)} of {count} converged, {len(clean)} without a warning. {misleading} of those mislead.")
    print(f"The largest error in log L is {max(abs(verdict.error) for verdict in converged):.2g}.")
    print(f"{sum(verdict.gain < -0.01 for verdict in converged)} converged below the truth's log L.")
    print("Warnings:", dict(Counter(kind for verdict in verdicts.values() for kind in set(verdict.warnings))))
    print(f"The median fit took {np.median([verdict.seconds for verdict in verdicts.values()]):.2f} s. The slowest:")
    for seed in sorted(verdicts, key=lambda seed: -verdicts[seed].seconds)[:5]:
        problem = families.Problem(seed)
        print(f"  {seed} ({problem}): {verdicts[seed].seconds:.1f} s; SciPy {problem.seconds_by_scipy():.2f} s")
    return int(misleading > 0 or len(converged) < 0.97 * count)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
