"""A model's equations as a page shows them, and advice as the command line gives it."""

import casadi as ca
import pandas as pd
import pytest

import casgrey as cg
from casgrey import advice
from casgrey.report import equations


def shown(model, **values):
    return equations.blocks(model._system(), pd.Series(values, dtype=float))[0].lines


def test_the_equations_of_a_python_model():
    m = cg.Model()
    k, u = m.parameter("k", 1), m.input("u")
    x, v, on, z = m.state("x", 2 * k), m.state("v"), m.discrete("on"), m.algebraic("z", 1)
    flow = m.variable("flow", k * ca.sqrt(ca.fmax(x, 0)))
    m.variable("unused", x + 1)
    m.der(x, m.delay(u, 2) - flow / (k + z), diffusion=k + 1)
    m.der(v, ca.if_else(x < 1, on, -(v**2)))
    m.equation(z**3 + z, x)
    m.when(x > 3, {on: 1 - on})
    m.output("y", x - (v - z))
    assert shown(m, **{"v.diffusion": 0.1}) == [
        "der(x) = delay(u, 2) - flow/(k + z) + (k + 1)*w[x]",
        "der(v) = (if x < 1 then on else -v^2) + v.diffusion*w[v]",
        "0 = z*z^2 + z - x",
        "on := 1 - on, when 3 < x",
        "y = x - (v - z)",
        "at the start, x = 2*k",
        "flow = k*sqrt(max(x, 0))",
    ]


def test_the_equations_of_a_modelica_model_with_events(tmp_path):
    (tmp_path / "Room.mo").write_text(
        "model Room parameter Real k = 1; Real T(start=20); Boolean on; output Real y = T; equation "
        "der(T) = (if on then 5 else 0) - k*T; when T < 19 then on = true; elsewhen T > 21 then on = false; end when; "
        "end Room;"
    )
    assert shown(cg.load_model(tmp_path / "Room.mo")) == [
        "der(T) = (if on then 5 else 0) - k*T",
        "y = T",
        "on = if edge(T < 19) then 1 else (if not (edge(21 < T)) then pre(on) else 0)",
    ]


@pytest.mark.parametrize(
    ("python", "terminal"),
    [
        ("Fix some, or try starts=10.", "Fix some, or try --starts 10."),
        ("Raise time_limit, or give these as start=.", "Raise --time-limit, or give these as --start."),
        ("Or fit by EKF(huber=3).", "Or fit by --method ekf --huber 3."),
        ("Hold it with fixed=. diffusion=True runs them.", "Hold it with --fix. --diffusion runs them."),
        ("See fit.validate(), and casgrey.profile too.", "See casgrey validate, and casgrey profile too."),
        ("Write T(min=0, start=1, fixed=true), or remove fixed=false from 'start=1'.", None),
    ],
)
def test_advice_has_flags_only_on_the_command_line(python, terminal):
    assert advice.worded(python) == python
    with advice.on_command_line():
        assert advice.worded(python) == (terminal or python)


@pytest.mark.parametrize(
    ("message", "python", "terminal"),
    [
        (
            "Use rename={'a': 'b'} (--rename a=b), or time= (--time).",
            "Use rename={'a': 'b'}, or time=.",
            "Use --rename a=b, or --time.",
        ),
        ("n (-n) must be whole, not (-3).", "n must be whole, not (-3).", "-n must be whole, not (-3)."),
        ("It has no 'x' (sheet=, --sheet).", "It has no 'x' (sheet=).", "It has no 'x' (--sheet)."),
        ("Join files with Data.merge (--merge).", "Join files with Data.merge.", "Join files with --merge."),
    ],
)
def test_an_error_names_the_keyword_or_the_flag_but_not_both(message, python, terminal):
    assert str(cg.DataError(message)) == python
    with advice.on_command_line():
        assert str(cg.DataError(message)) == terminal
