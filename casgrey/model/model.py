"""The model as its author writes it: named symbols and equations."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import casadi as ca

from casgrey.errors import ModelError, listing, suggestion
from casgrey.model import hybrid, pickling
from casgrey.model.declarations import (
    Delay,
    Laplace,
    LogNormal,
    Memory,
    Normal,
    Output,
    Parameter,
    Quantity,
    Relation,
    Reset,
    Unknown,
    attributes,
    check_bounds,
    expression,
    noise_fields,
    number,
    residual,
)
from casgrey.model.graph import in_words

if TYPE_CHECKING:
    from casgrey.model.system import System


class Model:
    """A continuous-time model with sampled outputs, called `name` in printouts:

        dx = f(x, z, u, t, p) dt + G(u, t, p) dw,    0 = g(x, z, u, t, p),    y = h(x, z, u, t, p) + e,  e ~ N(0, S)

    Each declaration returns a CasADi SX symbol to write equations with, and `time` is the time. Wherever they are
    taken, `unit` and `description` label printouts and plots, and `nominal` is a typical magnitude.
    """

    def __init__(self, name: str = "model") -> None:
        self.name = str(name)
        self.time = ca.SX.sym("time")
        self._inputs: dict[str, Quantity] = {}
        self._parameters: dict[str, Parameter] = {}
        self._states: dict[str, Unknown] = {}
        self._algebraics: dict[str, Unknown] = {}
        self._noises: dict[str, Quantity] = {}
        self._variables: dict[str, Quantity] = {}
        self._outputs: dict[str, Output] = {}
        self._drifts: dict[str, ca.SX] = {}
        self._diffusions: dict[str, ca.SX] = {}
        self._equations: list[ca.SX] = []
        self._initial_equations: list[ca.SX] = []
        self._covariances: dict[tuple[str, str], ca.SX] = {}
        self._correlations: dict[tuple[str, str], float] = {}
        self._requirements: list[tuple[ca.SX, str]] = []
        # What makes it hybrid. `hybrid` says what each means.
        self._discretes: dict[str, Unknown] = {}
        self._memories: dict[str, Memory] = {}
        self._relations: dict[str, Relation] = {}
        self._resets: list[Reset] = []
        self._marks: dict[str, Quantity] = {}
        self._delays: dict[str, Delay] = {}
        self._impulses: set[str] = set()
        # About steady states: readings of them; the inputs and the time at which the `steady` states settle; and
        # what those states start from instead, in terms of where they have settled.
        self._rests: dict[str, Delay] = {}
        self._before: dict[str, ca.SX] = {}
        self._after: dict[str, ca.SX] = {}
        # Set by the Modelica reader: whether the file leaves the choice of free parameters to the caller,
        # the full name of its class, and its Optimica problem.
        self._needs_free = False
        self._origin: str | None = None
        self._goal: Any = None
        # Also the parameters that a plain Modelica modifier would not set: "initialGuess" or "closed" for each.
        self._overruled: dict[str, str] = {}
        self._stepwise: set[str] = set()  # and its Boolean and Integer inputs, which cannot be interpolated
        self._bound_inputs: set[str] = set()  # its inputs that have a binding, and so are variables
        self._modified: dict[str, str] = {}  # what `load_model(values=...)` set, as Modelica writes it
        self._systems: dict[tuple[Any, ...], System] = {}

    def input(
        self,
        name: str,
        *,
        before: Any = None,
        min: float | None = None,
        max: float | None = None,
        nominal: float | None = None,
        unit: str = "",
        description: str = "",
    ) -> ca.SX:
        """A known signal, read from the data's column `name`. `min` and `max` bound it in optimal control.

        `before` is its value while the `steady` states settle before the record: a number, or an expression of
        parameters and other inputs. By default it is its first value.
        """
        before = None if before is None else expression(before, f"The value of '{name}' before the record")
        symbol = self._add(self._inputs, Quantity, name, None, **attributes(name, unit, description, min, max, nominal))
        self._before |= {} if before is None else {name: before}
        return symbol

    def parameter(
        self,
        name: str,
        value: float,
        *,
        free: bool = True,
        min: float | None = None,
        max: float | None = None,
        nominal: float | None = None,
        prior: Normal | LogNormal | None = None,
        per_experiment: bool | Mapping[str, str] = False,
        unit: str = "",
        description: str = "",
    ) -> ca.SX:
        """A constant `name`, estimated from `value` onwards and between `min` and `max`, unless `free` is false.

        A `prior` turns maximum likelihood into MAP. With `per_experiment`, each experiment has its own value. If
        that maps the experiments' names to those of groups, each group has one.
        """
        fields = attributes(name, unit, description, min, max, nominal)
        value = number(value, f"The value of '{name}'")
        check_bounds(name, value, fields["min"], fields["max"])
        if prior is not None and not isinstance(prior, Normal | LogNormal | Laplace):
            raise ModelError(f"The prior of '{name}' must be a casgrey.Normal or casgrey.LogNormal, not {prior!r}.")
        if isinstance(prior, LogNormal):
            if value <= 0:
                raise ModelError(f"'{name}' has a log-normal prior, so it must start above zero, not at {value:g}.")
            fields["min"] = fields["min"] if fields["min"] > 0 else 0.0
        if isinstance(per_experiment, Mapping):
            fields["groups"] = {str(experiment): str(group) for experiment, group in per_experiment.items()}
        fields.update(value=value, free=bool(free), prior=prior, per_experiment=bool(per_experiment))
        return self._add(self._parameters, Parameter, name, None, **fields)

    def state(
        self,
        name: str,
        start: Any = 0.0,
        *,
        fixed: bool = False,
        solved: bool = False,
        steady: bool = False,
        min: float | None = None,
        max: float | None = None,
        nominal: float | None = None,
        unit: str = "",
        description: str = "",
    ) -> ca.SX:
        """A state `name`, whose equation `der` gives.

        A number as `start` is the first guess of the parameter "name.start", which stays between `min` and `max`
        and is estimated unless `fixed`. An expression of parameters and inputs is the initial value itself. With
        `solved`, `start` is only a guess, and `initial_equation` determines the value.

        With `steady`, the state begins at rest: where the model settles from the declared starts, with the first
        inputs held and the other states at their starts. Whatever the model conserves keeps the total that those
        starts give it. To estimate such a total, write a start in terms of a parameter.
        """
        if steady and solved:
            raise ModelError(f"'{name}' cannot be both steady and solved. Leave out one of them.")
        fields = attributes(name, unit, description, min, max, nominal)
        start = expression(start, f"The start of '{name}'")
        if start.is_constant():
            start = number(start, f"The start of '{name}'")
            if not solved:
                check_bounds(f"{name}.start", start, fields["min"], fields["max"])
        fields.update(start=start, fixed=fixed, solved=solved, steady=bool(steady))
        return self._add(self._states, Unknown, name, None, **fields)

    def der(self, state: ca.SX | str, rhs: Any, *, diffusion: Any = None) -> None:
        """Set d(`state`) = `rhs` dt + `diffusion` dw, where w is a Wiener process of this state's own."""
        name = self._name(state, self._states, "state")
        if name in self._drifts:
            raise ModelError(f"der({name}) is given twice. Add the terms up in one call.")
        drift = expression(rhs, f"der({name})")
        if diffusion is not None:
            self._diffusions[name] = expression(diffusion, f"The diffusion of '{name}'")
        self._drifts[name] = drift
        self._systems = {}

    def algebraic(
        self,
        name: str,
        guess: Any = 0.0,
        *,
        min: float | None = None,
        max: float | None = None,
        nominal: float | None = None,
        unit: str = "",
        description: str = "",
    ) -> ca.SX:
        """An unknown `name` that `equation` determines at each time. Newton's method starts from `guess`.

        A solution outside `min` and `max` counts as none.
        """
        fields = attributes(name, unit, description, min, max, nominal)
        guess = expression(guess, f"The guess of '{name}'")
        return self._add(self._algebraics, Unknown, name, None, start=guess, solved=True, **fields)

    def equation(self, lhs: Any, rhs: Any = 0.0) -> None:
        """Add the algebraic equation `lhs` = `rhs`."""
        self._equations.append(residual(lhs, rhs))
        self._systems = {}

    def initial_equation(self, lhs: Any, rhs: Any = 0.0) -> None:
        """Add `lhs` = `rhs` at the initial time. Give one for each state that is declared as `solved`."""
        self._initial_equations.append(residual(lhs, rhs))
        self._systems = {}

    def discrete(self, name: str, start: Any = 0.0, *, unit: str = "", description: str = "") -> ca.SX:
        """A variable `name` that is constant between events, and that only `when` changes.

        A number as `start` is the fixed parameter "name.start". An expression may name states and inputs too.
        """
        start = expression(start, f"The start of '{name}'")
        if start.is_constant():
            start = number(start, f"The start of '{name}'")
        fields = attributes(name, unit, description, None, None, None)
        return self._add(self._discretes, Unknown, name, None, start=start, fixed=True, **fields)

    def when(self, condition: Any, resets: Mapping[Any, Any]) -> None:
        """As `condition` turns true, give each state or discrete variable in `resets` its new value.

        The values are worked out from those before the event. A condition that is true at the start has not turned
        true, unless it is a time that has just come. A reading at the time of an event is taken after it.
        """
        hybrid.add_when(self, condition, resets)
        self._systems = {}

    def every(self, period: Any, start: Any = 0.0) -> ca.SX:
        """A condition for `when`, which turns true at the times `start`, `start + period` and so on."""
        self._systems = {}
        return hybrid.ticks(self, period, start)

    def impulse(self, name: str, *, unit: str = "", description: str = "") -> ca.SX:
        """An input `name` whose entries are amounts, such as doses. Each is given at its row, and a blank is none.

        Add it to a derivative, alone or times a factor. A reading in the same row is taken just before it.
        """
        if name not in self._impulses:
            self.input(name, unit=unit, description=description)
            self._impulses.add(name)
        return self._inputs[name].expression

    def delay(self, signal: Any, dead_time: Any) -> ca.SX:
        """What `signal` was `dead_time` earlier. Before the record, it holds its first value.

        `signal` is an input, or any expression that this delay does not feed back into, such as a measured state.
        `dead_time` is a number or an expression of parameters.
        """
        self._systems = {}
        return hybrid.delayed(self, signal, dead_time)

    def noise(self, name: str) -> ca.SX:
        """A unit white noise `name`. Using it in several derivatives correlates their disturbances."""
        return self._add(self._noises, Quantity, name, None)

    def variable(
        self,
        name: str,
        value: Any,
        *,
        min: float | None = None,
        max: float | None = None,
        nominal: float | None = None,
        unit: str = "",
        description: str = "",
    ) -> ca.SX:
        """Give the expression `value` a `name`, to simulate or measure it. `min` and `max` hold in optimal control."""
        fields = attributes(name, unit, description, min, max, nominal)
        return self._add(self._variables, Quantity, name, expression(value, f"The variable '{name}'"), **fields)

    def output(
        self,
        name: str,
        value: Any,
        *,
        variance: Any = None,
        distribution: str = "normal",
        dof: float | None = None,
        average: bool = False,
        unit: str = "",
        description: str = "",
    ) -> ca.SX:
        """A measurement of `value`, read from the data's column `name`.

        Args:
            variance: of its noise. Without one, the parameter "name.variance" is estimated.
            distribution: "normal", "student" or "laplace"; "lognormal" or "loglaplace", where `value` is the median
                and `variance` that of the logarithm; or for counts "poisson" or "negative_binomial". The last has the
                variance m + dispersion m^2, with the parameter "name.dispersion".
            dof: Student's degrees of freedom, 4 unless given.
            average: whether a reading is the mean since this output's last reading, or since the start.
        """
        value, noise = (
            expression(value, f"The output '{name}'"),
            noise_fields(name, variance, distribution, dof, average),
        )
        if name not in self._outputs and isinstance(name, str):
            twin = self._quantities().get(name)
            if twin is not None and ca.is_equal(twin.expression, value, 4):
                if average and name not in self._variables:
                    raise ModelError(f"The mean of '{name}' needs a name of its own. Call the output something else.")
                unit, description = unit or twin.unit, description or twin.description
                self._outputs[name] = Output(name, value, unit, description, **noise)
                self._systems = {}
                return value
        fields = attributes(name, unit, description, None, None, None)
        return self._add(self._outputs, Output, name, value, **noise, **fields)

    def at_rest(self, value: Any) -> ca.SX:
        """For an output: what `value` would settle to from the present state, with the inputs held as they are."""
        value = expression(value, "The value of at_rest()")
        name = hybrid.unused(f"at_rest({in_words(value, 'an expression of')})", self._rests)
        self._rests[name], self._systems = Delay(name, ca.SX.sym(name), signal=value), {}
        return self._rests[name].expression

    def covariance(self, first: ca.SX | str, second: ca.SX | str, value: Any) -> None:
        """Set the covariance between the noises of the outputs `first` and `second` to `value`."""
        pair = self._pair(first, second, self._outputs, "output")
        self._covariances[pair] = expression(value, f"The covariance of {listing(pair)}")
        self._systems = {}

    def correlate(self, first: ca.SX | str, second: ca.SX | str, correlation: float) -> None:
        """Set the `correlation` between the priors of the parameters `first` and `second`."""
        pair = self._pair(first, second, self._parameters, "parameter")
        correlation = number(correlation, f"The correlation of {listing(pair)}")
        if bare := [name for name in pair if self._parameters[name].prior is None]:
            raise ModelError(f"Only priors can be correlated. Give {listing(bare)} a prior=Normal(mean, std).")
        if not abs(correlation) < 1:
            raise ModelError(f"The correlation of {listing(pair)} must lie between -1 and 1, not at {correlation:g}.")
        self._correlations[pair] = correlation
        self._systems = {}

    def require(self, condition: Any, message: str) -> None:
        """Refuse a simulation, and warn of a fit, in which `condition` fails. `message` says why it matters."""
        self._requirements.append((expression(condition, "A condition"), str(message)))
        self._systems = {}

    def __getitem__(self, name: str) -> ca.SX:
        """The symbol or expression of the quantity called `name`, to write objectives and constraints with."""
        known = {key: quantity.expression for key, quantity in self._quantities().items()} | {"time": self.time}
        if not isinstance(name, str) or name not in known:
            raise ModelError(f"The model {self.name} has nothing called {name!r}. {suggestion(name, known)}")
        return known[name]

    def __iter__(self) -> Iterator[str]:
        """The names of the quantities."""
        return iter(self._quantities())

    def __repr__(self) -> str:
        kinds: dict[str, dict[str, Any]] = {
            "states": self._states,
            "inputs": self._inputs,
            "outputs": self._outputs,
            "parameters": self._parameters,
        }
        return f"<Model {self.name}: " + "; ".join(f"{kind} {listing(names)}" for kind, names in kinds.items()) + ">"

    def __getstate__(self) -> Any:
        return pickling.pack({**vars(self), "_systems": {}})

    def __setstate__(self, state: Any) -> None:
        vars(self).update(pickling.unpack(state))

    def _system(self, outputs: Sequence[str] | None = None, censored: Sequence[str] = ()) -> "System":
        """The checked and reduced equations as they stand now, with these variables (or the outputs) measured.

        Some readings of those that are `censored` are only limits.
        """
        from casgrey.model.system import System

        key = tuple(self._outputs if outputs is None else outputs), tuple(censored)
        if key not in self._systems:
            # The system keeps a snapshot, so that a fit outlives later changes to this model.
            snapshot = self._copy()
            self._systems[key] = snapshot._systems[key] = System(snapshot, *key).in_usual_form()
        return self._systems[key]

    def _copy(self) -> "Model":
        """A model with the same symbols, which can be changed without changing this one."""
        other = object.__new__(Model)
        for name, item in vars(self).items():
            vars(other)[name] = copy.copy(item) if isinstance(item, dict | list | set) else item
        return other

    def _quantities(self) -> dict[str, Quantity]:
        return {
            **self._states,
            **self._discretes,
            **self._algebraics,
            **self._variables,
            **self._outputs,
            **self._inputs,
            **self._parameters,
            **self._noises,
        }

    def _add(self, group: dict[str, Any], record: type, name: str, value: ca.SX | None, /, **fields: Any) -> ca.SX:
        if not isinstance(name, str) or not name.strip():
            raise ModelError(f"A name must be some text, not {name!r}.")
        groups = self._inputs, self._parameters, self._states, self._algebraics, self._noises, self._variables
        if name == "time" or any(name in names for names in (*groups, self._outputs, self._discretes)):
            raise ModelError(f"The name '{name}' is taken in the model {self.name}. Choose another.")
        group[name] = record(name, ca.SX.sym(name) if value is None else value, **fields)
        self._systems = {}
        return group[name].expression

    def _name(self, item: Any, group: dict[str, Any], kind: str) -> str:
        if isinstance(item, str) and item in group:
            return item
        if isinstance(item, ca.SX) and item.shape == (1, 1):
            for name in [item.name()] if item.is_symbolic() and item.name() in group else group:
                if ca.is_equal(group[name].expression, item):
                    return name
        raise ModelError(f"'{item}' is no {kind} of the model {self.name}. Its {kind}s are {listing(group)}.")

    def _pair(self, first: Any, second: Any, group: dict[str, Any], kind: str) -> tuple[str, str]:
        a, b = sorted(self._name(item, group, kind) for item in (first, second))
        if a == b:
            raise ModelError(f"Name two different {kind}s, not '{a}' twice.")
        return a, b
