"""The fit, simulate and check commands."""

import io
import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import simulated
from pytest import approx

import casgrey as cg
from casgrey.cli.main import COMMANDS, main

MODEL = """
import casgrey as cg
print("chatter")
model = cg.Model("lag")
x = model.state("x", 1, unit="m")
model.der(x, (model.parameter("gain", 2) * model.input("u") - x) / model.parameter("tau", 3, min=0, unit="s"))
model.output("y", x, variance=model.parameter("S", 0.01, min=0))
"""


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("lag.py").write_text(MODEL)
    simulated.measured(simulated.lag()).to_csv("log.csv")


def test_fit_prints_what_the_library_gives(capsys):
    assert main(["fit", "lag.py", "log.csv", "--json", "--fix", "gain=2", "--method", "ekf", "--huber", "2"]) == 0
    printed = json.loads(capsys.readouterr().out)
    fit = cg.fit(simulated.lag(), "log.csv", cg.EKF(huber=2), fixed={"gain": 2})
    assert printed["converged"] is True
    assert printed["loglik"] == approx(fit.loglik)
    assert printed["params"] == approx(fit.params.to_dict(), rel=1e-5)
    assert printed["stderr"]["tau"] == approx(fit.stderr["tau"], rel=1e-4)


def test_a_fit_that_did_not_converge_exits_with_1(capsys):
    assert main(["fit", "lag.py", "log.csv", "--start", "tau=500", "--max-iterations", "1"]) == 1
    assert capsys.readouterr().out.startswith("NOT CONVERGED")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit lag.py nowhere.csv", "nowhere.csv"),
        ("fit lag.py log.csv --free tua", "Did you mean 'tau'"),
        ("fit lag.py log.csv --fix tau", "NAME=VALUE"),
        ("fit lag.py log.csv --fix tau=1,5", "needs a number"),
        ("fit lag.py log.csv --huber 3", "ML has no setting huber"),
        ("fit lag.py log.csv --seed -1 --starts 2", "seed"),
        ("simulate lag.py", "--times"),
        ("simulate lag.py --times 0 1 0.1", "input 'u'"),
        ("simulate lag.py log.csv --columns z", "no variable 'z'"),
        ("simulate lag.py log.csv --noise --seed -1", "seed"),
        ("simulate lag.py log.csv --out log.csv", "made from that file"),
    ],
)
def test_bad_input_exits_with_2(arguments, message, capsys):
    assert main(arguments.split()) == 2
    printed = capsys.readouterr()
    assert message in printed.err and not printed.out


def test_simulate(capsys):
    assert main(["simulate", "lag.py", "--times", "0", "3", "0.5", "--constant", "u=4", "--set", "tau=1"]) == 0
    frame = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert list(frame.y) == approx(8 - 7 * np.exp(-0.5 * np.arange(7)))
    options = ["--noise", "--seed", "1", "--columns", "u", "y", "--out", "again.csv"]
    assert main(["simulate", "lag.py", "log.csv", *options]) == 0
    assert pd.read_csv("again.csv").to_numpy() == approx(pd.read_csv("log.csv").to_numpy())


def test_check(capsys):
    assert main(["check", "lag.py"]) == 0
    assert "tau" in (printed := capsys.readouterr().out) and "ready to be fitted by ML, with 4 free" in printed
    assert main(["check", "lag.py", "log.csv", "--rename", "u=v", "--json"]) == 2
    assert "input 'u'" in json.loads(capsys.readouterr().out)["obstacles"][0]


@pytest.mark.parametrize("command", COMMANDS)
def test_help(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert f"usage: casgrey {command}" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [(["--help"], {"numpy", "casadi"}), (["fit", "lag.py", "log.csv"], {"matplotlib", "dask", "scipy.stats", "lark"})],
)
def test_only_what_is_needed_is_imported(arguments, unwanted):
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "casgrey", *arguments], capture_output=True, text=True
    )
    imported = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert run.returncode == 0 and "casgrey.errors" in imported
    assert not imported & unwanted


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
@pytest.mark.parametrize("stage", ["objective", "iter    objective"])
def test_ctrl_c_stops_the_search_and_ipopt(stage):
    frame = simulated.measured(simulated.lag(), simulated.steps(20_000))
    frame.assign(y=frame.y + np.sin(frame.index)).to_csv("log.csv")
    command = [sys.executable, "-u", "-m", "casgrey", "fit", "lag.py", "log.csv", "--verbose"]
    reset = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, preexec_fn=reset) as run:
        next(line for line in run.stderr if stage in line)
        time.sleep(0.02)
        run.send_signal(signal.SIGINT)
        out, err = run.communicate()
    assert run.returncode == 130 and out.startswith("NOT CONVERGED: UNFINISHED")
    assert err.endswith("interrupted\n") and "Traceback" not in err
