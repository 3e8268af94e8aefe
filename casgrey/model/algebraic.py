"""Solve algebraic equations inside an expression graph, so that every method sees an ODE.

Affine blocks are solved symbolically. A nonlinear block calls a damped Newton iteration that always starts from the
declared guess: the result is a function of its arguments alone, can be compiled, and is NaN where no root is found.
"""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from casgrey.errors import ModelError, listing
from casgrey.model.declarations import Unknown
from casgrey.model.graph import column, is_affine, without_derivative

_ITERATIONS = (5, 10, 40, 200)  # each batch runs only if those before it have not converged
_DAMPINGS = (1.0, 0.5, 0.1, 1e-2, 1e-3, 1e-5, 1e-8)
_SINGULAR = 1e-9  # the smallest singular value of a matrix whose rows and columns are scaled to about 1


def solve(equations: ca.SX, unknowns: Sequence[Unknown], what: str) -> ca.SX:
    """Expressions for the `unknowns` that make the residuals `equations` zero. `what` names the equations.

    An initial equation that holds whatever its unknown is leaves it at its guess, as a steady state at no flow does.
    """
    names = [unknown.name for unknown in unknowns]
    z = column([unknown.expression for unknown in unknowns])
    if equations.numel() != len(unknowns):
        raise ModelError(
            f"The model has {equations.numel()} {what} equations for {len(unknowns)} unknowns ({listing(names)}). "
            "Give one equation for each."
        )
    if not unknowns:
        return z
    pattern = ca.jacobian_sparsity(equations, z)
    if ca.sprank(pattern) < len(unknowns):
        loose = [names[i] for i in range(len(names)) if ca.sprank(_without(pattern, i)) == ca.sprank(pattern)]
        raise ModelError(
            f"The {what} equations do not determine {listing(loose)}. An equation between states alone makes "
            "the index higher than 1: differentiate it, or remove one of the states."
        )
    order: list[int] = []
    solutions = []
    for rows, block in blocks(equations, z):
        order += block
        solutions += ca.vertsplit(_solve_block(equations[rows], [unknowns[i] for i in block], z, what == "initial"))
    # Each block's solution may name the unknowns of other blocks, but never in a circle.
    solved = column([solutions[order.index(i)] for i in range(len(unknowns))])
    while ca.depends_on(solved, z):
        solved = ca.substitute(solved, z, solved)
    return solved


def _without(pattern: ca.Sparsity, index: int) -> ca.Sparsity:
    return ca.DM(pattern, 1)[:, [i for i in range(pattern.size2()) if i != index]].sparsity()


def _solve_block(residual: ca.SX, unknowns: Sequence[Unknown], everything: ca.SX, may_be_idle: bool) -> ca.SX:
    z = column([unknown.expression for unknown in unknowns])
    jacobian = ca.jacobian(residual, z)
    guess = column([ca.SX(unknown.start) for unknown in unknowns])
    is_idle = ca.SX(z.numel(), 1)
    if may_be_idle and not jacobian.is_constant() and not ca.depends_on(guess, everything):
        is_idle = ca.sum2(ca.fabs(jacobian)) + ca.fabs(residual) == 0
        jacobian = jacobian + ca.diag(is_idle)
    if is_affine(residual, z):
        offset, jacobian = (ca.substitute(x, z, ca.SX.zeros(z.shape)) for x in (residual - is_idle * guess, jacobian))
        solution = -ca.solve(jacobian, offset)
        if z.numel() > 3:  # CasADi then uses Gram-Schmidt, which loses digits on badly scaled rows
            solution -= ca.solve(jacobian, jacobian @ solution + offset)
        return solution
    if ca.depends_on(guess, everything):
        names = listing(unknown.name for unknown in unknowns)
        raise ModelError(f"The guess of {names} depends on another unknown. Guess a number instead.")
    own = {symbol.element_hash() for symbol in ca.vertsplit(z)}
    known = column([symbol for symbol in ca.symvar(residual) if symbol.element_hash() not in own])
    # A root without a derivative, as q |q| = 0 has, is still a root.
    regular = jacobian + (jacobian == 0) if z.numel() == 1 else jacobian
    newton = ca.Function("newton", [z, known], [z - ca.solve(regular, residual)])
    root = _root_finder(residual, jacobian, z, known, unknowns)(guess, known)
    # Two Newton steps from the root restore its first three derivatives.
    return newton(newton(without_derivative(root), known), known)


def is_singular(matrix: np.ndarray) -> bool:
    """Whether a square matrix is singular, whatever the units of its rows and columns. False if it is not finite."""
    if not np.isfinite(matrix).all():
        return False
    for axis in (1, 0) * 3:
        matrix = matrix / (np.abs(matrix).max(axis=axis, keepdims=True) + 1e-300)
    return bool(np.linalg.svd(matrix, compute_uv=False)[-1] < _SINGULAR)


def iterated(equations: ca.SX, unknowns: Sequence[Unknown]) -> list[str]:
    """The names of the `unknowns` that `solve` finds by Newton's method."""
    z = column([unknown.expression for unknown in unknowns])
    names = []
    for rows, block in blocks(equations, z) if unknowns else []:
        if not is_affine(equations[rows], z[block]):
            names += [unknowns[i].name for i in block]
    return names


def blocks(equations: ca.SX, z: ca.SX) -> list[tuple[list[int], list[int]]]:
    """The equations and the unknowns of each block that must be solved together."""
    _, rows, columns, row_edges, column_edges, _, _ = ca.jacobian_sparsity(equations, z).btf()
    return [
        (rows[row_edges[k] : row_edges[k + 1]], columns[column_edges[k] : column_edges[k + 1]])
        for k in range(len(row_edges) - 1)
    ]


def _root_finder(residual: ca.SX, jacobian: ca.SX, z: ca.SX, known: ca.SX, unknowns: Sequence[Unknown]) -> ca.Function:
    lower, upper = ca.DM([unknown.min for unknown in unknowns]), ca.DM([unknown.max for unknown in unknowns])
    step = ca.solve(jacobian, residual)
    nominal = ca.DM([unknown.nominal or 1.0 for unknown in unknowns])
    size = ca.fabs(z) + 1e-6 * nominal
    # Where the Jacobian is singular or infinite, as for z^2 or sqrt(z) at zero, move off the spot.
    stuck = ca.logic_not(ca.logic_and(ca.sumsqr(step) < ca.inf, ca.sumsqr(jacobian) < ca.inf))
    weights = 1 / ca.sqrt(ca.sum2(jacobian**2))
    best = z + 0.1 * size * ca.DM(range(1, z.numel() + 1))
    for damping in reversed(_DAMPINGS):
        trial = ca.fmin(ca.fmax(z - damping * step, lower), upper)
        better = ca.sumsqr(weights * ca.substitute(residual, z, trial)) <= ca.sumsqr(weights * residual)
        best = ca.if_else(ca.logic_and(better, ca.logic_not(stuck)), trial, best)
    # A search that a bound holds back is heading for a root beyond it, so it starts anew from well inside.
    held = ca.logic_or(ca.logic_and(z <= lower, step > 0), ca.logic_and(z >= upper, step < 0))
    inside = z + held * ca.sign(step) * ca.fmin(ca.fabs(z) + nominal, (upper - lower) / 2)
    best = ca.if_else(ca.logic_and(ca.sum1(held) > 0, ca.sumsqr(best - z) == 0), inside, best)
    exact = ca.sumsqr(residual) == 0
    # A singular Jacobian can give a zero step far from any root, so the residual must be small as well.
    met = ca.mmax(ca.fabs(residual) - 1e-6 * ca.fabs(jacobian) @ size) <= 0
    arrived = ca.logic_and(ca.sumsqr(step / size) < 1e-16, met)
    done = ca.logic_or(exact, ca.logic_and(ca.logic_not(stuck), arrived))
    iterate = ca.Function("iterate", [z, known], [ca.if_else(done, z, best)])
    converged = ca.Function("converged", [z, known], [done])

    start, given = ca.MX.sym("z", z.numel()), ca.MX.sym("known", known.numel())
    keep = ca.Function("keep", [start, given], [start])
    search = ca.Function("fail", [start, given], [start * ca.DM.nan()])
    for count in reversed(_ITERATIONS):
        point = iterate.fold(count)(start, given) if known.numel() else iterate.fold(count)(start, ca.MX(0, count))
        rest = ca.Function.if_else("rest", keep, search)
        search = ca.Function("search", [start, given], [rest(converged(point, given), point, given)])
    options = {"never_inline": True, "is_diff_in": [False, False], "is_diff_out": [False]}
    return ca.Function("root", [start, given], [search(start, given)], options)
