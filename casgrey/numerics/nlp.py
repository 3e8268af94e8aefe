"""A nonlinear program made of many copies of a few small blocks, solved by IPOPT with exact sparse derivatives.

Each block is differentiated once, mapped over its copies, and scattered into the Jacobian and the Hessian. That takes
time in proportion to the copies, where letting `nlpsol` differentiate the whole takes their square.
"""

import contextlib
import io
import signal
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casgrey import deadline, progress
from casgrey.errors import ModelError

# No banner. And no options from a file: by default IPOPT obeys any `ipopt.opt` in the working folder.
_QUIET = {"sb": "yes", "option_file_name": ""}


class Entries(NamedTuple):
    """A sparse matrix: the `function` that gives its nonzeros, and their `rows` and `columns`."""

    function: ca.Function
    rows: np.ndarray
    columns: np.ndarray

    def mapped(self, copies: int, arguments: list[ca.MX]) -> ca.MX:
        return ca.vec(self.function.map(copies)(*arguments))


class Block(NamedTuple):
    """`cost` (a scalar) and `constraints` (a column) as SX expressions of the symbols `variables` and `constants`.

    In copy k the variables are w[places[k]], where `places` is (copies, variables) and no row repeats a number.
    A block that serves in several programs may bring its `derivatives`, from `differentiate`.
    """

    variables: ca.SX
    constants: ca.SX
    cost: ca.SX
    constraints: ca.SX
    places: np.ndarray
    derivatives: tuple[Entries, ...] = ()


def differentiate(block: Block) -> tuple[Entries, ...]:
    """The cost, the constraints, their Jacobians, and the upper triangle of the Lagrangian's Hessian."""
    v, c, cost, g = block.variables, block.constants, ca.SX(block.cost), block.constraints
    sigma, lam = ca.SX.sym("sigma"), ca.SX.sym("lam", g.numel())

    def entries(matrix: ca.SX, *duals: ca.SX) -> Entries:
        nonzeros = ca.vertcat(ca.SX(0, 1), *matrix.nonzeros())
        return Entries(ca.Function("block", [v, c, *duals], [nonzeros], {"cse": True}), *_triplet(matrix))

    first = ca.densify(cost), ca.densify(g), ca.jacobian(cost, v), ca.jacobian(g, v)
    return *map(entries, first), entries(ca.triu(ca.hessian(sigma * cost + ca.dot(lam, g), v)[0]), sigma, lam)


class Optimum(NamedTuple):
    w: np.ndarray
    cost: float
    constraints: np.ndarray  # block by block, and within a block copy by copy
    multipliers: np.ndarray
    bound_multipliers: np.ndarray
    status: str
    success: bool
    iterations: int


class Program:
    """Minimise the sum of the blocks' costs over w (size,), subject to their constraints. `options` are IPOPT's."""

    def __init__(self, size: int, blocks: Sequence[Block], options: Mapping[str, Any] | None = None) -> None:
        w, weight = ca.MX.sym("w", size), ca.MX.sym("weight")
        self._shapes = [(len(block.places), block.constants.numel()) for block in blocks]
        edges = np.cumsum([0, *(len(block.places) * block.constraints.numel() for block in blocks)]).tolist()
        given, multipliers = ca.MX.sym("constants", sum(a * b for a, b in self._shapes)), ca.MX.sym("lam", edges[-1])
        constants = ca.vertsplit(given, np.cumsum([0, *(a * b for a, b in self._shapes)]).tolist())
        costs, constraints, gradient, jacobian, hessian = [], [], [], [], []
        for k, block in enumerate(blocks):
            index, n, m = block.places, len(block.places), block.constraints.numel()
            if not n:
                continue
            local = [
                ca.reshape(w[index.ravel().tolist()], index.shape[1], n),
                ca.reshape(constants[k], *self._shapes[k][::-1]),
            ]
            duals = [weight, ca.reshape(multipliers[edges[k] : edges[k + 1]], m, n)]
            cost, g, G, J, H = block.derivatives or differentiate(block)
            costs.append(ca.sum1(cost.mapped(n, local)))
            constraints.append(g.mapped(n, local))
            gradient.append((index[:, G.columns], np.zeros_like(index[:, G.columns]), G.mapped(n, local)))
            jacobian.append((edges[k] + m * np.arange(n)[:, None] + J.rows, index[:, J.columns], J.mapped(n, local)))
            rows, columns = index[:, H.rows], index[:, H.columns]
            hessian.append((np.minimum(rows, columns), np.maximum(rows, columns), H.mapped(n, local + duals)))
        f, g = ca.sum1(ca.vertcat(*costs)), ca.vertcat(*constraints)
        self.gradient = ca.Function("nlp_grad_f", [w, given], [f, ca.densify(_scatter(gradient, size, 1))])
        self.jacobian = ca.Function("nlp_jac_g", [w, given], [g, _scatter(jacobian, edges[-1], size)])
        self.hessian = ca.Function("nlp_hess_l", [w, given, weight, multipliers], [_scatter(hessian, size, size)])
        derivatives = {"grad_f": self.gradient, "jac_g": self.jacobian, "hess_lag": self.hessian}
        problem = {"x": w, "p": given, "f": f, "g": g}
        self._solver = ca.nlpsol("program", "ipopt", problem, derivatives | settings(options or {}))

    def constants(self, blocks: Sequence[Any]) -> np.ndarray:
        """One vector from each block's constants: (copies, constants), or (constants,) for all its copies."""
        return np.concatenate(
            [np.broadcast_to(c, shape).ravel() for c, shape in zip(blocks, self._shapes, strict=True)]
        )

    def solve(
        self,
        w: np.ndarray,
        constants: Sequence[Any],
        bounds: tuple[Any, Any] = (-np.inf, np.inf),
        limits: tuple[Any, Any] = (0.0, 0.0),
        warm: Optimum | None = None,
    ) -> Optimum:
        """Start from `w`. `bounds` hold for w and `limits` for the constraints. `warm` lends its multipliers."""
        arguments = {"x0": w, "p": self.constants(constants), "lbx": bounds[0], "ubx": bounds[1]}
        arguments |= {"lbg": limits[0], "ubg": limits[1]}
        if warm is not None:
            arguments |= {"lam_g0": warm.multipliers, "lam_x0": warm.bound_multipliers}
        with interruptible():
            found = {key: value.full().ravel() for key, value in self._solver(**arguments).items()}
        stats = self._solver.stats()
        outcome = stats["return_status"], bool(stats["success"]), stats.get("iter_count", 0)
        return Optimum(found["x"], float(found["f"][0]), found["g"], found["lam_g"], found["lam_x"], *outcome)


def settings(options: Mapping[str, Any]) -> dict[str, Any]:
    """For `casadi.nlpsol`: casgrey's defaults, with these `options` of IPOPT's own on top."""
    ipopt = {
        "print_level": 5 if progress.verbose() else 0,
        **_QUIET,
        "mumps_pivot_order": 6,  # QAMD sets aside the dense rows that parameters make
        "mumps_scaling": 8,  # with the default, one wild step can make a factorisation fill in and take minutes
        "bound_relax_factor": 0.0,  # the default steps outside small bounds
        "mu_strategy": "adaptive",
        **options,
    }
    if deadline.remaining() < ipopt.get("max_wall_time", np.inf):
        ipopt["max_wall_time"] = max(deadline.remaining(), 1e-3)
    return {"ipopt": ipopt, "print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "no_nlp_grad": True}


def checked_options(options: Any) -> dict[str, Any]:
    """A user's `solver_options` as plain values. IPOPT itself judges each name and value."""
    if not isinstance(options, Mapping):
        raise ModelError(f"solver_options must map IPOPT's options to values, as in {{'tol': 1e-6}}, not {options!r}.")
    plain = {}
    for name, given in options.items():
        value = given.item() if isinstance(given, np.generic) else given
        value = ("yes" if value else "no") if isinstance(value, bool) else value
        name = str(name).removeprefix("ipopt.")  # as CasADi's users write them
        if not isinstance(value, str | int | float) or not _accepted(name, value):
            raise ModelError(
                f"IPOPT does not accept the option {name} = {given!r}. Check its name and value in IPOPT's list of "
                "options: https://coin-or.github.io/Ipopt/OPTIONS.html"
            )
        plain[name] = value
    return plain


def _accepted(name: str, value: str | float) -> bool:
    x = ca.SX.sym("x")
    options = {"print_level": 0, **_QUIET, name: value}
    try:
        with contextlib.redirect_stdout(io.StringIO()):  # on a bad value, IPOPT prints the option's whole manual
            solver = ca.nlpsol("trial", "ipopt", {"x": x, "f": x**2}, {"ipopt": options, "print_time": False})
            if name == "linear_solver":  # which is only loaded on first use
                solver(x0=1)
                return solver.stats()["return_status"] != "Invalid_Option"
    except RuntimeError:
        return False
    return True


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """CasADi turns Ctrl-C into a failed solve, or another exception. This turns it back."""
    previous = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or previous is not signal.default_int_handler:
        yield
        return
    pressed = []

    def handler(*_: Any) -> None:
        pressed.append(sys.stderr)
        sys.stderr = None  # CasADi would print a warning of its own
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
        if pressed:
            sys.stderr = pressed[0]
            raise KeyboardInterrupt from None


def _triplet(matrix: ca.SX) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = matrix.sparsity().get_triplet()
    return np.array(rows, dtype=int), np.array(columns, dtype=int)


def _scatter(parts: list[tuple[np.ndarray, np.ndarray, ca.MX]], height: int, width: int) -> ca.MX:
    """The sparse matrix that sums the values of each part (rows, columns, values) into their places."""
    cells = np.concatenate([(columns.astype(np.int64) * height + rows).ravel() for rows, columns, _ in parts])
    if not len(cells):
        return ca.MX(height, width)
    cells, target = np.unique(cells, return_inverse=True)
    starts = np.searchsorted(cells, height * np.arange(width + 1, dtype=np.int64))
    pattern = ca.Sparsity(height, width, starts.tolist(), (cells % height).tolist())
    adder = ca.Sparsity(len(cells), len(target), list(range(len(target) + 1)), target.tolist())
    return ca.MX(pattern, ca.DM(adder, 1) @ ca.vertcat(*(values for _, _, values in parts)))
