"""The search's options: restarts, limits, IPOPT on demand, and the log."""

import json
import logging
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import simulated
from pytest import approx
from simulated import kinds

import casgrey as cg
from casgrey.cli.main import main
from casgrey.estimation.probing import drawn_back
from casgrey.estimation.record import record_of


@pytest.fixture(scope="module")
def lag():
    return simulated.lag(), simulated.measured(simulated.lag(), simulated.steps(80))


@pytest.fixture(scope="module")
def detuned():
    """An oscillator that starts at a ninth of its stiffness of 9, from where a descent ends in a local optimum."""
    m = cg.Model("oscillator")
    x, v = m.state("x", 1, fixed=True), m.state("v", 0, fixed=True)
    m.der(x, v)
    m.der(v, -m.parameter("k", 1, min=0) * x)
    m.output("y", x)
    t = np.arange(200) / 10
    return m, pd.DataFrame({"time": t, "y": np.cos(3 * t) + 0.02 * np.random.default_rng(0).standard_normal(200)})


def restarts(caplog):
    return [record.getMessage() for record in caplog.records if "another start" in record.getMessage()]


def test_a_local_optimum_sets_off_restarts_unless_they_are_off(detuned, caplog):
    caplog.set_level(logging.DEBUG, "casgrey")
    local = cg.fit(*detuned, restarts=False)
    assert not restarts(caplog) and local.params["k"] < 5
    assert cg.fit(*detuned).params["k"] == approx(9, abs=0.01)
    assert "explains little of y" in restarts(caplog)[0]


def test_autocorrelation_alone_sets_off_none(lag, caplog):
    caplog.set_level(logging.DEBUG, "casgrey")
    exact = simulated.measured(lag[0], noise=False)
    fit = cg.fit(lag[0], exact.assign(y=exact.y + 0.03 * np.sin(exact.index)))
    assert "correlated_errors" in kinds(fit)
    assert not restarts(caplog) and fit.solver == "scoring"


def test_a_cap_on_iterations_cancels_no_other_start(lag):
    options = {"start": {"tau": 300, "gain": 0.05}, "max_iterations": 2}
    assert cg.fit(*lag, starts=20, seed=1, **options).loglik > cg.fit(*lag, **options).loglik + 1


def test_a_fit_out_of_time_is_unfinished_and_no_worse_than_its_start(lag):
    fit = cg.fit(*lag, start={"tau": 30}, time_limit=1e-9)
    assert not fit.converged and "time_limit" in kinds(fit) and "UNFINISHED" in str(fit)
    assert fit.loglik == approx(cg.loglik(*lag, values=fit.values), abs=0.01)


@pytest.mark.parametrize("method", ["ml", "ekf"])
def test_options_reach_ipopt_and_a_stray_file_does_not(lag, method, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text("max_iter 0\nprint_level 5\n")
    fit = cg.fit(*lag, method, solver="ipopt", start={"tau": 6})
    assert fit.converged and fit.solver == "ipopt" and capfd.readouterr().out == ""
    cg.fit(*lag, method, solver="ipopt", solver_options={"output_file": "own.log", "file_print_level": 5})
    assert "Number of Iterations" in (tmp_path / "own.log").read_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "snopt"}, "'auto' or 'ipopt'"),
        ({"solver_options": {"tolerance": 1}}, "tolerance"),
        ({"restarts": 3}, "starts="),
        ({"time_limit": 0}, "seconds above 0"),
    ],
)
def test_a_bad_option_is_refused(lag, options, message):
    with pytest.raises(cg.ModelError, match=message):
        cg.fit(*lag, **options)


def test_a_batch_shows_its_solver_and_resumes_what_ran_out_of_time(lag, tmp_path):
    options = {"solver": "ipopt", "out": tmp_path / "rows.jsonl"}
    assert cg.batch(lag[0], {"one": lag[1]}, time_limit=1e-9, **options).table["status"].tolist() != ["converged"]
    row = cg.batch(lag[0], {"one": lag[1]}, **options).table.loc["one"]
    assert row["solver"] == "ipopt" and row["tau"] == approx(cg.fit(*lag).params["tau"], rel=1e-3)
    with pytest.raises(cg.CasgreyError, match="differs in its search"):
        cg.batch(lag[0], {"one": lag[1]}, out=options["out"])


def test_the_flags_reach_the_fit_and_are_saved_with_it(lag, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("casgrey.progress._PATIENCE", 0)
    (tmp_path / "lag.py").write_text("import simulated\nmodel = simulated.lag()\n")
    lag[1].to_csv("log.csv")
    flags = "--solver ipopt --solver-option tol=1e-7 --no-restarts --time-limit 100 --log fit.log --out fit.json --json"
    assert main(["fit", "lag.py", "log.csv", *flags.split()]) == 0
    assert json.loads(capsys.readouterr().out)["solver"] == cg.load_fit("fit.json").solver == "ipopt"
    stored = json.loads((tmp_path / "fit.json").read_text())["options"]
    assert (stored["solver_options"], stored["restarts"], stored["time_limit"]) == ({"tol": 1e-7}, False, 100)
    assert "objective" in (tmp_path / "fit.log").read_text()


def test_parameters_that_ran_away_together_are_drawn_back():
    m = cg.Model("saturation")
    u = m.input("u")
    m.output("y", m.parameter("k", 2, min=0) * u / (m.parameter("K", 0.5, min=0) + u), variance=1)
    fit = cg.fit(m, pd.DataFrame({"time": [0.0, 1, 2], "u": [1.0, 2, 3], "y": [1.0, 1.5, 1.7]}))
    problem, solution = record_of(fit).problem, record_of(fit).solution
    start, away = (replace(solution, values=np.array(values)) for values in ([2, 0.5], [2e6, 6e6]))
    assert next(drawn_back(problem, start, away)) == approx([2, 6])
    assert list(drawn_back(problem, start, solution)) == []
