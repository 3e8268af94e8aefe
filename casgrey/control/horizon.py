"""Solve with a free final time while other times stay fixed: the rows of data, the controls' steps, switches.

The program is smooth only while the final time stays between two such times. So the whole mesh is first stretched, to
find the final time roughly. Then only what follows the last fixed time is, and the search walks from gap to gap.
"""

from dataclasses import replace

import numpy as np

from casgrey.control.measures import Scales
from casgrey.control.mesh import Course, Mesh, fixed_times, nearest, point_times
from casgrey.control.transcription import Attempt, Transcription
from casgrey.errors import ModelError
from casgrey.model.graph import column, depends

_STRETCHES, _GAPS = 8, 40
_SETTLED = 0.01  # of the horizon: a final time that moves less needs no new mesh
_AT_EDGE = 1e-3  # of the window in which the final time may move


def solve(transcription: Transcription, guess: Course, scales: Scales, elements: int) -> Attempt:
    """A new mesh, if one is needed, has at least `elements`."""
    st = transcription.statement
    if not depends(column([st.start, st.end]), st.z):
        return transcription.solve(guess, scales)
    if guess.mesh.anchor or np.isfinite(guess.mesh.reach[1]):
        return _walk(transcription, guess, scales, elements)
    for _ in range(_STRETCHES):
        attempt = transcription.solve(guess, scales)
        old, new = guess.mesh.edges[-1], attempt.course.mesh.edges[-1]
        if not attempt.success or not len(fixed_times(guess.scenario, guess.p, max(old, new))):
            return attempt
        guess = _remeshed(attempt.course, new, elements)
        if abs(new - old) < _SETTLED * (new - guess.mesh.edges[0]):
            break
    return _walk(transcription, _anchored(guess), scales, elements)


def _walk(transcription: Transcription, guess: Course, scales: Scales, elements: int) -> Attempt:
    best, direction, sign = None, 0, 1 if transcription.elastic else transcription.statement.sign
    earliest, latest = _limits(transcription, guess)
    for _ in range(_GAPS):
        attempt = transcription.solve(guess, scales)
        (lower, upper), end = guess.mesh.reach, attempt.course.mesh.edges[-1]
        width = min(upper, 2 * end - lower) - lower
        if attempt.success:
            if best is not None and sign * attempt.objective >= sign * best.objective:
                return best
            best = attempt
            turn = int(end > upper - _AT_EDGE * width) - int(end < lower + _AT_EDGE * width)
        elif best is None:
            turn = direction or (-1 if end < lower + _AT_EDGE * width else 1)  # as a rule, it lacked the time
        else:
            return best
        further = upper + 0.01 * width if turn > 0 else lower - 0.01 * width
        if turn in (0, -direction) or not earliest < further < latest:
            return attempt
        direction, guess = turn, _anchored(_remeshed(attempt.course if attempt.success else guess, further, elements))
    return attempt._replace(success=False, status="Final_Time_Did_Not_Settle")


def _limits(transcription: Transcription, course: Course) -> tuple[float, float]:
    st = transcription.statement
    lower, upper = transcription.bounds(course.p).z[:, st.free.index(_place(course))]
    times = point_times(course.scenario, course.p)
    fixed = [time for time, point in zip(times, st.points, strict=True) if not depends(point.time, st.z)]
    return max(lower, course.mesh.edges[0], *fixed), min(upper, course.scenario.known_until)


def _place(course: Course) -> int:
    st = course.scenario.statement
    moving = [point.time for point in st.points if depends(point.time, st.z)]
    place = st.place(st.end)
    if place is None or depends(st.start, st.z) or any(st.place(time) != place for time in moving):
        raise ModelError(
            "Data, steps, switches and values at fixed times can be combined with a free finalTime only if startTime "
            "is fixed, finalTime is itself the free parameter, and no value is taken at a fraction of it."
        )
    return place


def _remeshed(course: Course, end: float, elements: int) -> Course:
    p = course.p.copy()
    times = point_times(course.scenario, course.p) if end == course.mesh.edges[-1] else np.empty(0)
    p[_place(course)] = max([end, *times])
    return replace(course.on(Mesh.of(course.scenario, p, elements)), p=p)


def _anchored(course: Course) -> Course:
    edges = course.mesh.edges
    start, end = edges[[0, -1]]
    times = np.concatenate([[start], fixed_times(course.scenario, course.p, 2 * end - start), [2 * end - start]])
    after = np.searchsorted(times, end - 1e-8 * (end - start))
    lower, upper = times[after - 1], times[after]
    reach = lower + 1e-6 * (upper - lower), upper
    return replace(course, mesh=replace(course.mesh, anchor=int(nearest(edges, lower)), reach=reach))
