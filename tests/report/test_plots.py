import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import simulated
from matplotlib import dates

import casgrey as cg
from casgrey.report import drawing


def curves(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def test_the_plot_shows_the_readings_the_prediction_and_the_input(lag):
    output, held = lag.plot().axes
    frame, predicted = lag.data.frame, lag.predict()
    np.testing.assert_array_equal(curves(output)["readings"], frame.y.dropna().reset_index())
    np.testing.assert_array_equal(curves(output)["one step ahead"][:, 1], predicted.y)
    np.testing.assert_array_equal(curves(output)["free simulation"][:, 1], lag.predict(steps=None).y)
    edge = output.collections[0].get_paths()[0].vertices
    assert np.ptp(edge[edge[:, 0] == 17.5, 1]) == pytest.approx(2 * 1.96 * predicted["y.std"][17.5], rel=1e-4)
    np.testing.assert_array_equal(held.lines[0].get_ydata(), frame.u)
    assert (output.get_ylabel(), held.get_ylabel(), held.get_xlabel()) == ("y", "u", "time")


def test_given_axes_are_used_and_no_figure_is_made(lag):
    figure, (first, second) = plt.subplots(2)
    new = cg.Data(simulated.measured(lag.model, simulated.steps(30, seed=5), seed=5), time_unit="h")
    assert lag.plot(first, data=new, steps=3) is lag.plot(ax=second, kind="correlation") is figure
    np.testing.assert_array_equal(curves(first)["3 steps ahead"][:, 1], lag.predict(new, 3).y)
    assert first.get_xlabel() == "time [h]"
    assert second.collections[0].get_array()[1, 0] == lag.correlation.iloc[2, 0]
    assert plt.get_fignums() == [figure.number]


def test_names_are_not_read_as_mathematics(hostile):
    figure = hostile.plot(experiments="<i>$a_$")
    figure.savefig(io.BytesIO(), format="raw", dpi=20)
    assert figure.axes[0].get_legend().get_title().get_text() == r"<i>\$a_\$"


def test_many_outputs_are_cut_short_with_a_note():
    m = cg.Model()
    gain, u = m.parameter("gain", 2), m.input("u")
    for k in range(14):
        m.output(f"y{k}", gain * u + k, variance=0.01)
    fit = cg.fit(m, simulated.measured(m, simulated.steps(15)))
    figure = fit.plot()
    assert (len(figure.axes), figure.get_supxlabel()) == (13, "The first 12 of 14 outputs.")
    assert [ax.get_ylabel() for ax in fit.plot(outputs="y13").axes] == ["y13", "u"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outputs": "Y"}, "Did you mean 'y'"),
        ({"experiments": ["x"]}, "no experiment 'x'"),
        ({"kind": "pie"}, "kind must be"),
        ({"ax": "correlation"}, "ax must be"),
    ],
)
def test_bad_options_are_refused_and_leave_no_figure(lag, options, message):
    with pytest.raises(cg.CasgreyError, match=message):
        lag.plot(**options)
    assert not plt.get_fignums()


def test_a_million_samples_are_thinned_but_keep_their_extremes():
    x, y = np.arange(1e6), np.random.default_rng(0).standard_normal(1_000_000)
    y[[123_456, 654_321]], y[500_000:600_000] = (40, -30), np.nan
    ax = plt.subplots()[1]
    drawing.line(ax, x, y)
    drawing.points(ax, x, y)
    drawing.band(ax, x, y - 1, y + 1)
    shapes = [line.get_xydata() for line in ax.lines] + [np.vstack([p.vertices for p in ax.collections[0].get_paths()])]
    for shape, reach in zip(shapes, (0, 0, 1), strict=True):
        drawn = pd.DataFrame(shape, columns=["x", "y"]).dropna()
        assert len(drawn) < 50_000
        assert (drawn.y.max(), drawn.y.min()) == (40 + reach, -30 - reach)
        assert not drawn.x.between(501_000, 599_000).any()


def test_the_residual_plots_show_the_validation(lag):
    validation = lag.validate(diffusion=False)
    residuals, _, periodogram, quantiles = validation.plot().axes
    np.testing.assert_array_equal(residuals.lines[1].get_ydata(), validation.residuals.y.dropna())
    np.testing.assert_array_equal(periodogram.lines[0].get_ydata(), validation.periodogram.y)
    np.testing.assert_array_equal(quantiles.lines[0].get_ydata(), np.sort(validation.residuals.y.dropna()))


def test_both_kinds_of_band_are_named(lag):
    output = lag.plot().axes[0]
    assert [band.get_label() for band in output.collections] == ["95 %: noise alone", "95 %: noise and parameters"]
    edge, wide = output.collections[1].get_paths()[0].vertices, lag.predict(parameters=True).loc[17.5]
    assert sorted(edge[edge[:, 0] == 17.5, 1]) == pytest.approx([wide["y.lower"], wide["y.upper"]])
    assert len(lag.plot(parameters=False).axes[0].collections) == 1


def test_sparse_readings_get_a_smooth_curve_on_their_own_dates():
    m = cg.Model("decay")
    x = m.state("x", 0, fixed=True)
    m.der(x, m.impulse("dose") - m.parameter("k", 0.5, min=0) * x)
    m.output("y", x, variance=1e-4)
    days = np.array([0, 1, 2, 2, 5, 9.0])
    stamps = pd.Timestamp("2024-03-29", tz="Europe/Copenhagen") + pd.to_timedelta(days, "D")
    frame = pd.DataFrame({"time": stamps, "dose": 1.0 * (days == 0), "y": np.exp(-0.4 * days) * (days > 0)})
    fit = cg.fit(m, cg.Data(frame, time_unit="d", repeated="keep"))
    drawn = curves(fit.plot().axes[0])
    np.testing.assert_allclose(drawn["readings"][:, 0], dates.date2num(stamps))
    t, y = (drawn["simulation"] - [dates.date2num(stamps[0]), 0])[1:].T
    assert np.diff(t).max() < 0.04
    np.testing.assert_allclose(y, np.exp(-0.4 * t), rtol=1e-3)


def test_a_value_that_is_not_determined_is_no_dot():
    m = cg.Model()
    m.output("y", m.parameter("a", 1) + m.parameter("b", 2) * m.input("u"), variance=0.01)
    t = np.arange(9.0)
    logs = {name: pd.DataFrame({"time": t, "u": u, "y": 1 + 3 * u}) for name, u in {"moved": t, "idle": 0 * t}.items()}
    batch = cg.batch(m, logs)
    dots = batch.plot().axes[1].collections[1].get_offsets()
    assert np.ma.compress_rows(np.ma.masked_invalid(dots)).tolist() == [[pytest.approx(3), 0]]
    assert "2 (-)" in repr(batch)
