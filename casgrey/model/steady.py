"""The steady state that a model settles to from given starts, as an expression with exact first derivatives.

Where a quantity is conserved, f(x) = 0 has a whole family of solutions, and only the dynamics know which one belongs to
the starts. So the equations are integrated until nothing moves, with the time and the inputs held. That keeps every
conservation law, linear or not, and picks the right one of several stable states.

The steps are those of RODAS4 (Hairer and Wanner, Solving Ordinary Differential Equations II, IV.7 and VI.4). It is
linearly implicit, so a step needs no iteration, and it damps stiff modes however long the step is.
"""

import casadi as ca
import numpy as np

from casgrey.model.algebraic import is_singular
from casgrey.model.graph import column, is_affine, mentioned, only_hides_derivative, rewritten, without_derivative

_NAME = "steady_root"
_GAMMA = 0.25
_LAST_STAGE = (1.221224509226641, 6.019134481288629, 12.53708332932085, -0.6878860361058950)
_STAGE_POINTS = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _LAST_STAGE,
    (*_LAST_STAGE, 1.0),
)
_STAGE_COUPLINGS = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054),
)

# The error of one step. Only a nonlinear conserved quantity keeps any trace of it, or a start near to a watershed.
_LOOSE, _TOLERANCE = 1e-3, 1e-8
_AGREED = 1e-8  # of the states' sizes, between the ends of two paths
_STILL = 1e-11  # of a state's largest size: a long step that moves it less finds it settled
_ROUNDING = 10 * np.finfo(float).eps
_FAINT = 1e-13  # of the largest state
_MOST_GROWTH, _MOST_SHRINKING = 6.0, 0.2  # from one step to the next
_BLOCKS = (8, 64, 64)  # attempts run in nested blocks, each of which is skipped once the search is over
_RUNNING, _SETTLED, _FAILED = 0, 1, 2
_LONG = 1e5  # times the slowest time constant: a step so long ends at the steady state
_ENDLESS, _NEVER = 1e30, 1e40  # steps that are long for any model, and after which a moving state never settles


def settled(drift: ca.SX, x: ca.SX, start: ca.SX) -> ca.SX:
    """Where x' = `drift` ends up from `start`, in terms of the other symbols. NaN if it never settles."""
    own = mentioned(x)
    known = column([symbol for key, symbol in mentioned(ca.vertcat(drift, start)).items() if key not in own])
    rate, affine = ca.Function("drift", [x, known], [ca.densify(drift)]), is_affine(drift, x)
    first, seeds = ca.densify(start), ca.densify(ca.jacobian(start, known))
    # Derivatives cost many times what the state does, so they have a search of their own, which `values_only` drops.
    state = _search(rate, affine, 0)(first, seeds[:, :0], known)[0]
    derivatives = _search(rate, affine, known.numel())(first, seeds, known)[1]
    # The search returns its derivatives as numbers. This line makes them the expression's own.
    return without_derivative(state) + without_derivative(derivatives) @ (known - without_derivative(known))


def settled_from_here(drift: ca.SX, x: ca.SX) -> ca.SX:
    """Where x' = `drift` ends up from x itself."""
    start = ca.SX.sym("start", x.numel())
    return ca.substitute(settled(drift, x, start), start, x)


def values_only(f: ca.Function) -> ca.Function:
    """The same values, sooner: without the terms by which `settled` carries its derivatives, which are zero."""

    def is_zero(node: ca.SX) -> bool:
        if node.op() != ca.OP_SUB or node.dep(1).op() != ca.OP_MUL:
            return False
        floors = [one for one in (node.dep(1).dep(0), node.dep(1).dep(1)) if only_hides_derivative(one)]
        return bool(floors) and any(ca.is_equal(node.dep(0), floors[0].dep(0).dep(i)) for i in (0, 1))

    if not any(called.name() == _NAME for called in f.find_functions(0)):
        return f
    symbols = f.sx_in()
    results = [rewritten(one, lambda node, _: ca.SX(0) if is_zero(node) else None) for one in f.call(symbols)]
    return ca.Function(f.name(), symbols, results)


def conserves(drift: ca.SX, x: ca.SX, start: ca.SX, known: ca.SX, values: np.ndarray) -> bool:
    """Whether the steady states form a family, judged where the `known` symbols have these typical `values`."""
    jacobian = ca.Function("jacobian", [x, known], [ca.jacobian(drift, x)])
    guess = ca.Function("guess", [known], [start])(values).full().ravel()
    # A linear law makes the Jacobian singular everywhere, and a nonlinear one only at a steady state.
    elsewhere = guess + np.random.default_rng(0).uniform(0.01, 0.1, len(guess)) * (np.abs(guess) + (guess == 0))
    if is_singular(jacobian(elsewhere, values).full()):
        return True
    if is_affine(drift, x) or x.numel() == 1:
        return False
    there = ca.Function("settled", [known], [settled(drift, x, start)])(values)
    return is_singular(jacobian(there, values).full())


def _search(drift: ca.Function, affine: bool, directions: int) -> ca.Function:
    """(start, its derivatives in all the known symbols or in none, their values) -> (the steady state, its own)."""
    n, m = drift.size1_in(0), drift.size1_in(1)
    given = start, _, known = ca.MX.sym("start", n), ca.MX.sym("derivatives", n, directions), ca.MX.sym("known", m)
    follow = _follow(drift, directions, affine)
    x, S, peak = follow(*given, _LOOSE)
    if not affine:
        # Where two rough paths end at one state, their errors have left no trace. Else it needs an accurate one.
        other = _follow(drift, 0, affine)(start, ca.MX(n, 0), known, _LOOSE / 10)[0]
        agree = ca.sum1(ca.fabs(other - x) / (ca.fabs(x) + _STILL * peak + _FAINT * ca.mmax(peak) + 1e-300)) < _AGREED
        rough = ca.MX.sym("x", n), ca.MX.sym("S", n, directions)
        kept = ca.Function("kept", [*given, *rough], rough)
        again = ca.Function("again", [*given, *rough], follow(*given, _TOLERANCE)[:2])
        x, S = ca.Function.if_else("accurate", kept, again)(agree, *given, x, S)
    options = {"never_inline": True, "is_diff_in": [False] * 3, "is_diff_out": [False] * 2}
    return ca.Function(_NAME, given, [x, S], options)


def _follow(drift: ca.Function, directions: int, affine: bool) -> ca.Function:
    """(start, its derivatives, known, tolerance) -> (the steady state or NaN, its derivatives, the largest sizes).

    There are derivatives in all the known symbols, or in none.
    """
    n, m = drift.size1_in(0), drift.size1_in(1)
    repeated = _attempt(drift, directions, affine)
    state = ca.MX.sym("state", repeated.size1_in(0))
    stay = ca.Function("stay", [state], [state])
    for count in _BLOCKS:
        block = ca.Function.if_else("unless_over", repeated.fold(count), stay)
        repeated = ca.Function("block", [state], [block(state[0] == _RUNNING, state)])

    start, derivatives = ca.MX.sym("start", n), ca.MX.sym("derivatives", n, directions)
    known, tolerance = ca.MX.sym("known", m), ca.MX.sym("tolerance")
    rate = ca.mmax(ca.fabs(ca.densify(_jacobian(drift)(start, known))))
    first_step = ca.if_else(ca.logic_and(rate > 0, rate < ca.inf), 0.01 / rate, 1e-6)
    last = repeated(ca.vertcat(_RUNNING, first_step, 0, ca.fabs(start), start, ca.vec(derivatives), known, tolerance))
    status, _, _, peak, x, S, *_ = _parts(last, n, m, directions)
    lost = ca.if_else(status == _SETTLED, 0, ca.DM.nan())
    return ca.Function("follow", [start, derivatives, known, tolerance], [x + lost, ca.densify(S), peak])


def _parts(state: ca.MX, n: int, m: int, directions: int) -> list[ca.MX]:
    """The status, the next step, the fastest rate and largest sizes so far, x, dx, the known, and the tolerance."""
    parts = ca.vertsplit(state, np.cumsum([0, 1, 1, 1, n, n, n * directions, m, 1]).tolist())
    parts[5] = ca.reshape(parts[5], n, directions)
    return parts


def _jacobian(drift: ca.Function) -> ca.Function:
    x, known = drift.sx_in()
    return ca.Function("jacobian", [x, known], [ca.jacobian(drift(x, known), x)])


def _attempt(drift: ca.Function, directions: int, affine: bool) -> ca.Function:
    """state -> state, after one attempt at a step. An `affine` drift has the same limit whatever the steps' errors."""
    n, m = drift.size1_in(0), drift.size1_in(1)
    state = ca.MX.sym("state", 4 + 2 * n + n * directions + m)
    status, h, fastest, peak, x, S, known, tolerance = _parts(state, n, m, directions)
    later, error, later_S = _step(drift, directions)(x, known, h, S)

    J = ca.fabs(ca.densify(_jacobian(drift)(x, known)))
    size, later_peak = ca.fmax(ca.fabs(x), ca.fabs(later)), ca.fmax(peak, ca.fabs(later))
    # A state that stays at zero picks up the rounding of the others, as the steps solve for all together.
    floor = ca.if_else(later_peak < _FAINT * ca.mmax(later_peak), _FAINT, 1e-20) * ca.mmax(later_peak) + 1e-300
    # Along a conserved direction nothing damps the rounding of the drift, so it grows with the step.
    rounding = ca.fmin(_ROUNDING * h * (J @ size), 1e-6 * later_peak) + floor
    # States that rise from zero along a chain are faint for long, and their first errors leave no trace.
    allowed = tolerance * (size + 1e-4 * later_peak) + rounding + _FAINT * ca.mmax(later_peak)
    excess = 0 if affine else ca.norm_inf(error / allowed)
    finite = ca.sum1(ca.fabs(later)) < ca.inf
    accepted = ca.logic_and(ca.logic_and(finite, excess <= 1), status == _RUNNING)
    factor = ca.fmin(ca.fmax(0.9 * (excess + 1e-30) ** -0.25, _MOST_SHRINKING), _MOST_GROWTH)
    next_h = h * ca.if_else(finite, factor, _MOST_SHRINKING)

    # A step proves stillness only if it is far longer than the time constants, which the diagonal estimates.
    rates = ca.diag(J)
    later_fastest = ca.fmax(fastest, ca.mmax(rates))
    slowest = ca.fmax(ca.mmin(ca.if_else(rates > 0, rates, ca.inf)), 1e-4 * later_fastest)
    long_enough = ca.logic_or(h * ca.fmin(slowest, 0.1 * later_fastest) > _LONG, h > _ENDLESS)
    still = ca.norm_inf((later - x) / (_STILL * later_peak + rounding)) <= 1
    outcome = ca.if_else(ca.logic_and(still, long_enough), _SETTLED, ca.if_else(h > _NEVER, _FAILED, _RUNNING))

    onward = ca.vertcat(outcome, next_h, later_fastest, later_peak, later, ca.vec(later_S), known, tolerance)
    hopeless = ca.logic_and(status == _RUNNING, h < 1e-40)
    again = ca.vertcat(ca.if_else(hopeless, _FAILED, status), next_h, state[2:])
    return ca.Function("attempt", [state], [ca.densify(ca.if_else(accepted, onward, again))])


def _step(drift: ca.Function, directions: int) -> ca.Function:
    """(x, known, h, dx / dknown) -> (x after the step h, an estimate of its error, its derivatives)."""
    n, m = drift.size1_in(0), drift.size1_in(1)
    x, known, h, S = ca.MX.sym("x", n), ca.MX.sym("known", m), ca.MX.sym("h"), ca.MX.sym("S", n, directions)
    matrix = ca.MX.eye(n) / (_GAMMA * h) - _jacobian(drift)(x, known)
    solver = ca.Linsol("solver", "qr", matrix.sparsity(), {"eps": 0.0})
    stages: list[ca.MX] = []
    for weights, couplings in zip(_STAGE_POINTS, _STAGE_COUPLINGS, strict=True):
        point = x + sum(weight * stage for weight, stage in zip(weights, stages, strict=True))
        earlier = sum(coupling * stage for coupling, stage in zip(couplings, stages, strict=True))
        stages.append(solver.solve(matrix, drift(point, known) + earlier / h))
    later = point + stages[-1]
    derivatives = ca.jtimes(later, ca.vertcat(x, known), ca.vertcat(S, ca.MX.eye(m))) if directions else S
    return ca.Function("step", [x, known, h, S], [later, stages[-1], ca.densify(derivatives)])
