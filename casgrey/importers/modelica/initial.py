"""What determines the initial state: fixed starts, initial equations, and parameters with `fixed=false`."""

import math
from functools import cached_property

import casadi as ca

from casgrey.importers.modelica import initial_conditions, work
from casgrey.importers.modelica.components import Scalar
from casgrey.importers.modelica.equations import Equation, substitute
from casgrey.importers.modelica.events import Remembered
from casgrey.importers.modelica.reduction import Reduced
from casgrey.importers.modelica.structure import Matching
from casgrey.importers.modelica.sweep import Sweep
from casgrey.model.graph import column

# Two initial conditions agree if they are as close as a solved one is accurate.
_AGREEMENT, _NEAR_ZERO = 1e-7, 1e-3


class Initial:
    """Attributes:
    explicit: the states, parameters and pre-values whose initial value can be written down, and that value.
    recorded: the parameters that take their value from the initial time, inputs or states, and that value.
    solved: those that `residuals` determine instead. Any other state starts where its `start` says.
    """

    def __init__(self, reduced: Reduced) -> None:
        self._reduced, self._store = reduced, reduced.store
        self.explicit: dict[Scalar, ca.SX] = {}
        self.recorded: dict[Scalar, ca.SX] = {}
        self._in_loop: dict[Scalar, list[Scalar]] = {}  # for each algebraic variable, all that its loop names
        for loop, residuals in reduced.loops:
            self._in_loop |= dict.fromkeys(loop, self._store.scalars_in(column(residuals)))
        originals = initial_conditions.conditions(reduced)
        self._written = list(originals.values())
        uses = {equation: self._reach(equation) for equation in originals}
        # A variable that is fixed where the equations hold it anyway, such as the angle of a housing, says nothing new.
        uses = {equation: used for equation, used in uses.items() if used or self._store.known(equation.residual) != 0}
        unknowns = self._unknowns(uses)
        self._open = set(unknowns) | set(self._in_loop)

        with_all = Matching(uses, unknowns)
        surplus, spare = with_all.surplus(), initial_conditions.spare(with_all, self._typical)
        uses = {equation: used for equation, used in uses.items() if equation not in spare}
        pairs = Matching(uses, unknowns).preferring_first().solves
        self._require_parameters(set(pairs.values()))
        self._solve_outright(pairs, uses)
        self.solved = list(pairs.values())
        self.residuals = [equation.residual for equation in pairs]
        # What is solved outright may have come from any of those that repeat each other.
        for equation in (equation for equation in surplus if equation not in pairs):
            self._check(equation, initial_conditions.complaint(equation, surplus, with_all))

    def _unknowns(self, uses: dict[Equation, list[Scalar]]) -> list[Scalar]:
        """In the order in which they are solved for. States that were given a start are the last."""
        reduced = self._reduced
        parameters = [scalar for scalar in reduced.flat.parameters if scalar.is_solved]
        memories = dict.fromkeys(x for used in uses.values() for x in used if x.is_held)
        return [*parameters, *memories, *sorted(reduced.states, key=lambda state: reduced.start(state)[1])]

    def _require_parameters(self, determined: set[Scalar]) -> None:
        for scalar in self._reduced.flat.parameters:
            if scalar.is_solved and scalar not in determined:
                raise scalar.place.error(
                    f"'{scalar.name}' has fixed=false, but no initial equation determines it. To estimate it, remove "
                    "fixed=false, give it a value and name it as free."
                )

    def _solve_outright(self, pairs: dict[Equation, Scalar], uses: dict[Equation, list[Scalar]]) -> None:
        """Take from `pairs` all that needs no iteration, block by block."""
        blocks = Matching({equation: uses[equation] for equation in pairs}, pairs.values()).blocks()
        for equation in (equation for block in blocks for equation in block):
            if (value := self._explicit(equation, pairs[equation])) is not None:
                self.explicit[pairs.pop(equation)] = value
        if pairs:
            self._solve_backwards(pairs, blocks)
        for block in blocks:  # the Model will factorise the Jacobian of each that is left, in symbols
            work.spend(len(block) * sum(len(uses[equation]) for equation in block if equation in pairs) / 2)

    def _typical(self, x: Scalar) -> float:
        if x.is_held or x.is_parameter:
            return 1.0 if x.number is None else x.number
        return self._store.known(self._reduced.start(x)[0]) or self._store.known(self.guess(x)) or 1.0

    def _check(self, equation: Equation, complaint: str) -> None:
        """Hold the model to an equation that determines nothing: at once if it can be told, else at the start."""
        left, right = equation.left, equation.right
        holds = ca.fabs(left - right) <= _AGREEMENT * (ca.fabs(left) + ca.fabs(right) + _NEAR_ZERO)
        holds = substitute(substitute(holds, self.explicit), self._settled)
        if self._store.known(holds) == 0:
            raise equation.place.error(complaint)
        if not self._store.is_constant(holds):
            flag = self._store.auxiliary("agreement", self._store.root.scopes[-1], equation.place, is_parameter=True)
            self.recorded[flag], holds = holds, flag.symbol != 0
        self._store.requirements.append((holds, f"{complaint} ({equation.place})"))

    def guess(self, state: Scalar) -> ca.SX | None:
        """What the initial equations and the starts of other variables imply, through any chain of equations."""
        if state not in self._guesses:
            return None
        value = substitute(self._reduced.expand(self._guesses.value(state), state.place), self._settled)
        number = self._store.known(value)
        return value if number is not None and math.isfinite(number) else None

    @cached_property
    def _guesses(self) -> Sweep:
        reduced, store = self._reduced, self._store
        given, equations = set(reduced.inputs), [*self._written, *reduced.equations]
        timeless = [e for e in equations if len(ca.symvar(e.residual)) == len(e.scalars)]
        usable = [e for e in timeless if not any(x.is_held or x in given for x in e.scalars)]
        sweep = Sweep(usable, lambda x: not x.is_parameter)
        ranks = {x: rank for x in reduced.flat.variables if (rank := reduced.start_rank(x))}
        for x in sorted(ranks, key=ranks.__getitem__):
            if store.is_constant(start := reduced.start(x)[0]):
                sweep.assume(x, ca.SX(start))
        return sweep

    @property
    def _settled(self) -> dict[Scalar, ca.SX]:
        return {x: value for x, value in self.explicit.items() if x.is_parameter}

    def _solve_backwards(self, pairs: dict[Equation, Scalar], blocks: list[list[Equation]]) -> None:
        """Take from `pairs` the blocks that the model's own equations solve outright, when they are read backwards.

        So a gas that starts at a given p and T gets its mass and energy with no iteration.
        """
        reduced, store = self._reduced, self._store
        followers = {
            x: value
            for x, value in reduced.definitions.items()
            if x.is_parameter and any(y.is_solved for y in store.scalars_in(value))
        }
        known = [Equation(x.symbol, value, x.place, store) for x, value in (followers | self.explicit).items()]
        is_open = {*pairs.values(), *self.explicit, *followers}
        is_given = {*reduced.inputs, *reduced.states}

        def is_unknown(x: Scalar) -> bool:
            return x in is_open or not (x.is_parameter or x.is_held or x in is_given)

        # A steady state is left to the Model, which knows what to do where it is not unique.
        given = [equation for equation in self._written if not _is_about_rest(equation)]
        sweep = Sweep([*known, *given, *reduced.equations], is_unknown)
        for block in blocks:
            block = [equation for equation in block if equation in pairs]
            if not all(pairs[equation] in sweep for equation in block):
                continue
            for x in map(pairs.pop, block):
                value = initial_conditions.at_the_start(reduced, sweep.value(x), x.place)
                is_recorded = x.is_parameter and not store.is_constant(value)
                (self.recorded if is_recorded else self.explicit)[x] = value

    def _reach(self, equation: Equation) -> list[Scalar]:
        """The states and unknown parameters that an equation depends on, through loops too."""
        found, seen = list(equation.scalars), set(equation.scalars)
        for scalar in found:  # which grows as it goes
            found += (new := [x for x in self._in_loop.get(scalar, []) if x not in seen])
            seen.update(new)
        moving = [x for x in found if not x.is_held and (x.is_solved or not x.is_parameter)]
        # A pre-value keeps its start, unless the equation is plainly about it.
        about = self._store.scalars_in(equation.left) if moving else found
        plainly = len(about) == 1 or not moving
        return moving + [x for x in about if plainly and isinstance(x, Remembered) and x.of is not None]

    def _explicit(self, equation: Equation, scalar: Scalar) -> ca.SX | None:
        settled = {
            x: self.explicit[x] for x in equation.scalars if (x.is_parameter or x.is_held) and x in self.explicit
        }
        if any(x in self._open and x is not scalar and x not in settled for x in equation.scalars):
            return None
        if (value := equation.solve(scalar)) is None:
            return None
        coefficient = substitute(equation.coefficients.get(scalar, ca.SX(1)), settled)
        if not self._store.known(coefficient):  # it may be zero at the start, as a flow may
            return None
        value = substitute(value, settled)
        return value if not scalar.is_parameter or self._store.known(value) is not None else None


def _is_about_rest(equation: Equation) -> bool:
    """Whether it sets a derivative, and not a parameter from one."""
    sets_a_parameter = any(x.is_parameter and x.is_solved for x in equation.scalars)
    return not sets_a_parameter and any(x.integral for x in equation.scalars)
