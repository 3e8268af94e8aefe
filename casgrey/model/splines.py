"""The slopes at the knots of a table's cubic splines. The entries may be numbers (DM) or symbols (SX).

Each function takes the knots x (n, 1) and the values y (n, m), for n > 2, and returns the slopes (n, m).
"""

from collections.abc import Callable
from typing import Any

import casadi as ca

Matrix = Any


def secants(x: Matrix, y: Matrix) -> Matrix:
    """(n - 1, m)."""
    return (y[1:, :] - y[:-1, :]) / ca.repmat(x[1:] - x[:-1], 1, y.size2())


def _continued(d: Matrix) -> Matrix:
    """With one more row at each end, as a parabola through the last three points would give."""
    if d.size1() == 1:
        return ca.repmat(d, 3, 1)
    return ca.vertcat(2 * d[0, :] - d[1, :], d, 2 * d[-1, :] - d[-2, :])


def _akima_share(d: Matrix, modified: bool = False) -> Matrix:
    """(n, m): the weight of the secant after each knot. It is large where the secants before the knot vary."""
    wide = _continued(_continued(d))
    change = ca.fabs(wide[1:, :] - wide[:-1, :])
    if modified:
        change += ca.fabs(wide[1:, :] + wide[:-1, :]) / 2
    before, after = change[:-2, :], change[2:, :]
    tie = before + after == 0
    return (before + tie) / (before + after + 2 * tie)


def _blended(d: Matrix, share: Matrix) -> Matrix:
    around = _continued(d)
    return (1 - share) * around[:-1, :] + share * around[1:, :]


def akima(x: Matrix, y: Matrix) -> Matrix:
    """Akima (1970), J. ACM 17, 589."""
    d = secants(x, y)
    return _blended(d, _akima_share(d))


def modified_akima(x: Matrix, y: Matrix) -> Matrix:
    """Ionita's variant (2019), which does not overshoot next to a flat stretch."""
    d = secants(x, y)
    return _blended(d, _akima_share(d, modified=True))


def akima_twists(x1: Matrix, x2: Matrix, z: Matrix) -> Matrix:
    """The mixed second derivatives on a grid, by Akima (1974), Comm. ACM 17, 18."""
    down, across = secants(x1, z), secants(x2, z.T)
    share1, share2 = _akima_share(down), _akima_share(across).T
    cells = _continued(_continued(secants(x2, down.T)).T)  # (n1 + 1, n2 + 1), around each knot

    def blended_across(rows: Matrix) -> Matrix:
        return (1 - share2) * rows[:, :-1] + share2 * rows[:, 1:]

    above, below = blended_across(cells[:-1, :]), blended_across(cells[1:, :])
    return (1 - share1) * above + share1 * below


def _monotone(x: Matrix, y: Matrix, inner: Callable[[Matrix, Matrix, Matrix, Matrix], Matrix]) -> Matrix:
    """Flat at an extreme, and along the secant at both ends."""
    d, h = secants(x, y), ca.repmat(x[1:] - x[:-1], 1, y.size2())
    agree = d[:-1, :] * d[1:, :] > 0
    before, after = (ca.if_else(agree, side, 1) for side in (d[:-1, :], d[1:, :]))
    interior = agree * inner(before, after, h[:-1, :], h[1:, :])
    return ca.vertcat(d[0, :], interior, d[-1, :])


def fritsch_butland(x: Matrix, y: Matrix) -> Matrix:
    """Fritsch and Butland (1984), SIAM J. Sci. Stat. Comput. 5, 300: a harmonic mean of the secants."""
    return _monotone(x, y, lambda d0, d1, h0, h1: 3 * (h0 + h1) / ((h0 + 2 * h1) / d0 + (h1 + 2 * h0) / d1))


def steffen(x: Matrix, y: Matrix) -> Matrix:
    """Steffen (1990), Astron. Astrophys. 239, 443: the parabola's slope, up to twice the smaller secant."""

    def limited(d0: Matrix, d1: Matrix, h0: Matrix, h1: Matrix) -> Matrix:
        parabola = ca.fabs(d0 * h1 + d1 * h0) / (h0 + h1)
        return ca.sign(d0) * ca.fmin(parabola, 2 * ca.fmin(ca.fabs(d0), ca.fabs(d1)))

    return _monotone(x, y, limited)


SLOPES = {"akima": akima, "makima": modified_akima, "fritsch-butland": fritsch_butland, "steffen": steffen}
