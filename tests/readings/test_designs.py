"""Pre-equilibration, readings at rest and groups of experiments, against the closed form of a first-order lag."""

import numpy as np
import pandas as pd
import pytest

import casgrey as cg

TIMES = np.linspace(0, 3, 7)


def lag(per_experiment=False):
    m = cg.Model("Lag")
    gain, k = m.parameter("gain", 2, per_experiment=per_experiment), m.parameter("k", 0.8, min=0)
    x = m.state("x", 0, steady=True)
    m.der(x, k * (gain * m.input("u", before=m.input("earlier")) - x))
    m.output("y", x, variance=1e-4)
    m.output("final", m.at_rest(x**2), variance=1e-4)
    return m


def run(gain, earlier, u):
    y = gain * (u + (earlier - u) * np.exp(-0.8 * TIMES))
    return pd.DataFrame({"time": TIMES, "u": u, "earlier": earlier, "y": y, "final": (gain * u) ** 2})


def test_it_starts_from_one_rest_and_is_read_at_another():
    expected = run(2, 1.5, 4.0)
    found = cg.simulate(lag(), expected[["time", "u", "earlier"]])
    assert found[["y", "final"]].to_numpy() == pytest.approx(expected[["y", "final"]].to_numpy(), rel=1e-6)


def test_groups_share_a_parameter(tmp_path):
    data = {"a": run(1.5, 1, 2.0), "b": run(3, 1, 0.5), "c": run(1.5, 0, 1.0)}
    cg.fit(lag({"a": "old", "b": "new", "c": "old"}), data, start={"k": 0.5}).save(tmp_path / "fit.json")
    fit = cg.load_fit(tmp_path / "fit.json")
    assert fit.params.to_dict() == pytest.approx({"gain[old]": 1.5, "gain[new]": 3, "k": 0.8}, rel=1e-4)
    with pytest.raises(cg.CasgreyError, match="'gain' gives no group for the experiment c"):
        cg.fit(lag({"a": "old", "b": "new"}), data)


def test_radau_takes_over_where_cvodes_stalls(monkeypatch):
    m = cg.Model("Logistic")
    x = m.state("x", 0.1)
    m.der(x, 2 * x * (1 - x))
    stalled = []

    def sweep(system, grid, *_):
        stalled.append(grid)
        return np.full((grid.n - 1, 1, system.nx), np.nan)

    monkeypatch.setattr("casgrey.dynamics.integration.sweep", sweep)
    found = cg.simulate(m, pd.DataFrame({"time": TIMES}))["x"].to_numpy()
    assert stalled
    assert found == pytest.approx(1 / (1 + 9 * np.exp(-2 * TIMES)), rel=1e-7)
