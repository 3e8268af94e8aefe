"""What comes after a search, and a selection's candidates, in multiples of the search. Needs ../shared/cases.

All are CPU times of a second run, when nothing is left to build or compile.
"""

import sys
import time
from collections import Counter
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import casgrey as cg
from casgrey.estimation import search, uncertainty
from casgrey.studies import candidates

sys.path.insert(0, str(Path(__file__).parents[1]))

import building
import published
from peers import CASES


@contextmanager
def clocked(owner, name, seconds):
    function = getattr(owner, name)

    def timed(*arguments, **options):
        began = time.process_time()
        try:
            return function(*arguments, **options)
        finally:
            seconds[name] += time.process_time() - began

    with mock.patch.object(owner, name, timed):
        yield


def after_the_search(name, *arguments):
    cg.fit(*arguments)
    with clocked(search, "explore", seconds := Counter()), clocked(uncertainty, "assess", seconds):
        cg.fit(*arguments)
    print(f"{name}: the Hessian and identifiability take {seconds['assess'] / seconds['explore']:.2f} searches")


def selection(name, *arguments):
    cg.stepwise(*arguments)
    seconds, tried, trial = Counter(), [], candidates.Trials._trial

    def noted(trials, released):
        before = seconds.copy()
        began, result = time.process_time(), trial(trials, released)
        tried.append((trials.thorough, time.process_time() - began, seconds["explore"] - before["explore"]))
        return result

    with clocked(search, "explore", seconds), mock.patch.object(candidates.Trials, "_trial", noted):
        cg.stepwise(*arguments)
    descents = [descent for thorough, _, descent in tried if not thorough]
    each, descent = sum(total for _, total, _ in tried) / len(descents), sum(descents) / len(descents)
    print(f"{name}: {len(descents)} candidates, of which {len(tried) - len(descents)} got restarts.", end=" ")
    print(f"Each takes {each:.3f} s, or {each / descent:.1f} descents")


if __name__ == "__main__":
    problems = {name: getattr(published, f"peer_{name}")(CASES) for name in ("wall", "drum", "fed_batch")}
    for name, arguments in problems.items():
        after_the_search(name, *arguments)
    for zones in 4, 10:
        after_the_search(f"building of {3 * zones} states", building.model(zones), building.data(zones))
    selection("drum", *problems["drum"])
    selection("wall", *problems["wall"])
