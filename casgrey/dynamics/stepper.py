"""Radau collocation of degree 3 in C: the loops of stepper.c, which call a model's functions as Routines.

That C is the same for every model, so it is compiled once on a machine. Without a compiler, `radau`, `local_error` and
`marching` solve the same equations, by the same rules for the mesh.
"""

import ctypes
from functools import cache, cached_property
from importlib import resources
from time import perf_counter
from typing import Any

import casadi as ca
import numpy as np

from casgrey import deadline
from casgrey.dynamics import grid as grids
from casgrey.dynamics import local_error, marching, radau
from casgrey.dynamics.grid import Grid
from casgrey.dynamics.local_error import DEGREE, Scales
from casgrey.dynamics.radau import Integrator, Trajectory
from casgrey.model.system import System
from casgrey.numerics import compilable, compiler, sparsity
from casgrey.numerics.block_lu import Pattern
from casgrey.numerics.kernel import address
from casgrey.numerics.routine import Routine, address_of

_CONSTANTS = {
    # Newton's method on a given mesh
    "CONVERGED": 1e-14,  # the error that it leaves, of a state's size: differences of the gradient need it so small
    "DECAYED": 1e-6,  # of its largest size so far: the least that a state's size counts as
    "FAST": 1e-3,  # the best rate of convergence that is believed
    "SLOW": 0.2,  # a rate of convergence at which one Jacobian for all the stages no longer serves
    "MOST_ITERATIONS": 25,
    "SAME_STEP": 1e-11,  # the relative difference within which two steps share their factors
    "NEWTON_TOLERANCE": radau.TOLERANCE,
    **{name: getattr(radau, name) for name in ("FAINT", "CHATTERING_ITERATIONS", "UNDAMPED")},
    "MARCH_ITERATIONS": marching.ITERATIONS,
    **{name: getattr(grids, name) for name in ("INSIDE", "TWO_ULPS")},
    **{name: getattr(local_error, name) for name in ("ORDER", "ROUNDING")},
    **{name: getattr(marching, name) for name in ("SETTLED", "NEGLIGIBLE", "SLIVER", "BLIND_FLOOR")},
    **{name: getattr(marching, name) for name in ("SAFETY", "MOST_GROWTH", "MOST_SHRINKING", "AFTER_FAILURE")},
}
_TABLES = {
    **{name: getattr(local_error, name) for name in ("FRACTIONS", "MATRIX", "GAMMA", "TO_START")},
    **{name: getattr(marching, name) for name in ("EIGENVECTORS", "TO_EIGENVECTORS", "ROTATION")},
}
_ATTEMPTS = 16 * marching.BLOCK  # in one call, unless the drift jumps: then `marching` looks for sliding more often
_Index, _Pointer = ctypes.c_longlong, ctypes.c_void_p


def stepper_for(system: System, hold: str) -> "Stepper | None":
    """None where there is no compiler, or the user wants none."""
    if not system.nx or compilable.policy() == "never" or (library := _library()) is None:
        return None
    return system.built(("stepper", hold), lambda: Stepper(system, hold, library))


@cache
def _library() -> ctypes.PyDLL | None:
    lines = [f"#define {name} {float(value)!r}" for name, value in _CONSTANTS.items()]
    for name, table in _TABLES.items():
        lines.append(f"static const double {name}[] = {{{', '.join(map(repr, np.ravel(table).tolist()))}}};")
    files = resources.files("casgrey")
    lines += [
        (files / folder / name).read_text() for folder, name in (("numerics", "block_lu.c"), ("dynamics", "stepper.c"))
    ]
    source = "\n".join(lines)
    built = compiler.cached(source) or compiler.build(source, compiler.LOOPS)
    if built is None:
        return None
    # As a PyDLL, it keeps the interpreter's lock, and passes on what Python raises meanwhile.
    library = ctypes.PyDLL(built._name, handle=built._handle)
    library.integrate.restype = library.march.restype = _Index
    return library


class _Jacobian(ctypes.Structure):
    _fields_ = [("call", _Pointer), ("size", _Index), ("row", _Pointer), ("column", _Pointer), ("values", _Pointer)]


class _Model(ctypes.Structure):
    _fields_ = [
        *[(name, _Index) for name in ("nx", "nu", "ramps")],
        *[(name, _Pointer) for name in ("pattern", "place", "drift")],
        *[(name, _Jacobian) for name in ("in_x", "in_p")],
        *[(name, _Pointer) for name in ("point", "real", "pair", "whole", "factorised", "F", "change", "before")],
        *[(name, _Pointer) for name in ("sides", "allowance", "peak", "check_signals")],
        ("stopped", _Index),
    ]


class Stepper:
    """For one system, whose inputs have this `hold`. Arrays of stages are (elements, 3, nx)."""

    def __init__(self, system: System, hold: str, library: ctypes.PyDLL) -> None:
        s, nx = system, system.nx
        self.system, self._library = system, library
        self._point = np.zeros(nx + s.nu + 1 + s.np)
        self._parameters = self._point[nx + s.nu + 1 :]
        self._pattern = Pattern(s.A.sparsity())
        self._alive: list[np.ndarray] = []
        self._routines: list[Routine] = []

        model = self._model = _Model(nx, s.nu, hold != "zero", ctypes.addressof(self._pattern))
        model.place, model.point = self._keep(self._pattern.places.astype(np.int64)), address(self._point)
        model.drift, model.in_x = self._routine(ca.densify(s.f)), self._jacobian(s.A)
        model.real, model.pair, model.whole = (self._space(block**2 * self._pattern.size) for block in (1, 2, 3))
        model.factorised = self._space(DEGREE * s.A.nnz())
        model.F, model.change, model.before, model.sides = (self._space(DEGREE * nx) for _ in range(4))
        model.allowance, model.peak = self._space(nx), self._space(nx)
        model.check_signals = address_of(ctypes.pythonapi.PyErr_CheckSignals)

    def _keep(self, array: np.ndarray) -> int:
        self._alive.append(array)
        return address(array)

    def _space(self, size: int) -> int:
        return self._keep(np.zeros(size))

    def _routine(self, result: ca.SX) -> int:
        s = self.system
        function = ca.Function("routine", [ca.vertcat(s.x, s.u, s.t, s.p)], [result], {"cse": True})
        self._routines.append(Routine(function, self._point))
        return ctypes.addressof(self._routines[-1].call)

    def _jacobian(self, matrix: ca.SX) -> _Jacobian:
        rows, columns = map(self._keep, sparsity.places(matrix.sparsity()))
        return _Jacobian(self._routine(matrix), matrix.nnz(), rows, columns, self._space(DEGREE * matrix.nnz()))

    def _with_derivatives(self) -> None:
        """The Jacobian in p, which a simulation can do without."""
        if not self._model.in_p.call:
            self._model.in_p = self._jacobian(ca.jacobian(self.system.f, self.system.p))

    def _run(self, name: str, p: np.ndarray, *arguments: int | np.ndarray | None) -> Any:
        """Arrays must be contiguous, of float64 or int64."""
        self._parameters[:], self._model.stopped = p, 0
        given = [_Pointer(address(one)) if isinstance(one, np.ndarray) else _as_index(one) for one in arguments]
        began = perf_counter()
        result = getattr(self._library, name)(ctypes.byref(self._model), *given)
        elapsed = perf_counter() - began
        for routine in self._routines if name in ("tangents", "adjoint") else self._routines[:2]:
            routine.charge(elapsed)
        return result

    def integrate(
        self,
        rows: np.ndarray,
        p: np.ndarray,
        x0: np.ndarray,
        guess: np.ndarray | None,
        stages: np.ndarray,
        sliding: np.ndarray | None,
    ) -> int:
        """Fill `stages` on these `rows` of a grid. Returns how many elements came before Newton's method failed.

        With `sliding` (1,), an element that chatters about a jump is taken, and that gets the largest step left in any.
        """
        guess = None if guess is None else _packed(guess)
        return self._run("integrate", p, len(stages), rows, rows.shape[1], _packed(x0), guess, stages, sliding)

    def errors(
        self, grid: Grid, p: np.ndarray, x0: np.ndarray, stages: np.ndarray, tolerance: float, scales: Scales
    ) -> np.ndarray:
        """As `local_error.along`."""
        errors = np.empty(len(stages))
        settings = np.concatenate([[tolerance], *scales])
        self._run("judge", p, *_elements(grid), _packed(x0), _packed(stages), settings, errors)
        return errors

    def march(
        self, base: Grid, p: np.ndarray, x0: np.ndarray, tolerance: float, scales: Scales, attempts: int
    ) -> marching.March:
        """As `marching.march`."""
        size = marching.BLOCK if self.system.jumps else _ATTEMPTS

        def block(state: np.ndarray, settings: np.ndarray) -> np.ndarray:
            records = np.empty((size, 2 + DEGREE * len(x0)))
            return records[: self._run("march", p, size, base.rows, base.rows.shape[1], settings, state, records)]

        return marching.in_blocks(block, size, self.system, base, x0, tolerance, scales, attempts)

    def tangents(
        self, grid: Grid, p: np.ndarray, stages: np.ndarray, varied: np.ndarray, dx0: np.ndarray
    ) -> np.ndarray:
        """(samples, nx, varied): the derivatives of the states in p[varied]. `dx0` (nx, varied) are those of x0."""
        self._with_derivatives()
        nx, count, samples = len(dx0), len(varied), grid.samples.astype(np.int64, copy=False)
        direction = np.full(len(p), -1, dtype=np.int64)
        direction[varied] = np.arange(count)
        work, dx = np.empty((nx, DEGREE, count)), np.empty((len(samples), nx, count))
        work[:, -1] = dx0
        self._run("tangents", p, *_elements(grid), _packed(stages), direction, count, work, len(samples), samples, dx)
        return dx

    def adjoint(
        self, grid: Grid, p: np.ndarray, stages: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradients in x0 and in p of the sum of `weights` (samples, nx) times the states."""
        self._with_derivatives()
        in_x0, in_p, samples = np.zeros(self.system.nx), np.zeros(len(p)), grid.samples.astype(np.int64, copy=False)
        self._run("adjoint", p, *_elements(grid), _packed(stages), len(samples), samples, _packed(weights), in_x0, in_p)
        return in_x0, in_p


class CompiledIntegrator:
    """Serves as `Integrator` does, to which it leaves any element that needs more care."""

    def __init__(self, stepper: Stepper, grid: Grid) -> None:
        self.stepper, self.system, self.grid = stepper, stepper.system, grid

    @cached_property
    def _careful(self) -> Integrator:
        return Integrator(self.system, self.grid, DEGREE)

    def __call__(
        self,
        p: np.ndarray,
        x0: np.ndarray,
        guess: np.ndarray | None,
        varied: np.ndarray,
        dx0: np.ndarray,
        patient: bool = True,
    ) -> Trajectory:
        count, k, x, slid = self.grid.n - 1, 0, x0, False
        stages = np.empty((count, DEGREE, len(x0)))
        sliding = np.zeros(1) if patient and self.system.jumps else None
        while k < count:
            deadline.check()
            k += self.stepper.integrate(
                self.grid.rows[k:], p, x, None if guess is None else guess[k:], stages[k:], sliding
            )
            if k == count or not patient:
                break
            x = stages[k - 1, -1] if k else x0
            if (careful := self._careful.element(k, x, p, None if guess is None else guess[k])) is None:
                break
            stages[k], slid = careful, slid or self._careful.slid
            k, x = k + 1, careful[-1]
        stages[k:], slid = np.nan, slid or (sliding is not None and bool(sliding[0] > radau.SLIDING))
        x = np.concatenate([x0[None], stages[:, -1]])[self.grid.samples]
        path = Trajectory(stages, x, np.empty((*x.shape, 0)), slid)
        return self.differentiated(path, p, x0, varied, dx0) if len(varied) else path

    def differentiated(
        self, path: Trajectory, p: np.ndarray, x0: np.ndarray, varied: np.ndarray, dx0: np.ndarray
    ) -> Trajectory:
        return path._replace(dx=self.stepper.tangents(self.grid, p, path.stages, varied, dx0))


def _elements(grid: Grid) -> tuple[int, np.ndarray, int]:
    return grid.n - 1, grid.rows, grid.rows.shape[1]


def _packed(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array, dtype=float)


def _as_index(number: int | None) -> Any:
    return None if number is None else _Index(number)
