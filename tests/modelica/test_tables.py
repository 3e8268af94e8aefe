"""Look-up tables in Modelica and Python, against SciPy and closed forms. All numbers here are made up."""

from pathlib import Path

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import Akima1DInterpolator, PchipInterpolator, RegularGridInterpolator
from scipy.io import savemat

import casgrey as cg

X, Y = ca.SX.sym("x"), ca.SX.sym("y")
TABLES = "import Modelica.Blocks.Tables.*; import Modelica.Blocks.Sources.*; import Modelica.Blocks.Types.*;\n"


def knots(count, seed=0):
    rng = np.random.default_rng(seed)
    return np.cumsum(rng.uniform(0.2, 1.5, count)), rng.normal(size=count)


def evaluate(expression, x, y=0.0):
    return ca.Function("f", [X, Y], [expression])(np.atleast_2d(x), np.atleast_2d(y)).full().ravel()


@pytest.mark.parametrize("count", [7, 60], ids=["compared", "searched"])
@pytest.mark.parametrize(("kind", "peer"), [("akima", Akima1DInterpolator), ("fritsch-butland", PchipInterpolator)])
def test_splines_and_their_derivatives_are_scipys(count, kind, peer):
    x, y = knots(count)
    at = np.linspace(x[1], x[-2], 201)[1:-1]  # PCHIP has its own rule for the ends
    value = cg.Table(np.column_stack([x, y]), interpolation=kind)(X)
    for order in range(3):
        assert_allclose(evaluate(value, at), peer(x, y)(at, order), atol=1e-9)
        value = ca.jacobian(value, X)


def test_steffens_spline_keeps_to_monotone_data():
    rows = [[0, 0], [1, 0.01], [1.1, 5], [4, 5.1], [5, 9]]
    values = evaluate(cg.Table(rows, interpolation="steffen")(X), np.linspace(0, 5, 501))
    assert (np.diff(values) >= 0).all()
    assert_allclose(values[[0, 100, 110, 400, 500]], np.array(rows)[:, 1])


@pytest.mark.parametrize("count", [4, 40])
def test_extrapolation(count):
    x, y = knots(count)
    rows, period = np.column_stack([x, y]), x[-1] - x[0]
    at = np.linspace(x[0] - 2 * period, x[-1] + 2 * period, 97)
    assert_allclose(evaluate(cg.Table(rows, extrapolation="hold")(X), at), np.interp(at, x, y))
    periodic = np.interp(x[0] + (at - x[0]) % period, x, y)
    assert_allclose(evaluate(cg.Table(rows, extrapolation="periodic")(X), at)[1:-1], periodic[1:-1])
    spline, beyond = Akima1DInterpolator(x, y), x[-1] + np.array([0.5, 3])
    tangent = y[-1] + spline(x[-1], 1) * (beyond - x[-1])
    assert_allclose(evaluate(cg.Table(rows, interpolation="akima")(X), beyond), tangent)


def test_a_long_table_with_steps():
    rows = [[k // 2 + k % 2, k // 2] for k in range(40)]
    at = np.array([0.5, 1, 6.99, 7, 19.5])
    assert_allclose(evaluate(cg.Table(rows)(X), at), np.floor(at))


@pytest.mark.parametrize("count", [4, 20])
def test_two_arguments(count):
    first, second, rng = knots(count)[0], knots(5, 1)[0], np.random.default_rng(2)
    a, b = rng.uniform(first[0] - 1, first[-1] + 1, 50), rng.uniform(second[0] - 1, second[-1] + 1, 50)

    def table(values, **options):
        return cg.Table(np.block([[0, second], [first[:, None], values]]), **options)(X, Y)

    values = rng.normal(size=(count, 5))
    peer = RegularGridInterpolator((first, second), values, bounds_error=False, fill_value=None)
    assert_allclose(evaluate(table(values), a, b), peer((a, b)))
    # Akima's surface through a product of two curves is the product of their splines.
    u, w = rng.normal(size=count), rng.normal(size=5)
    a, b = a.clip(first[0], first[-1]), b.clip(second[0], second[-1])
    product = Akima1DInterpolator(first, u)(a) * Akima1DInterpolator(second, w)(b)
    assert_allclose(evaluate(table(np.outer(u, w), interpolation="akima"), a, b), product, atol=1e-10)


FILES = {
    "plain.csv": "soc,volts\n0,3\n0.5,3.5\n1,4.5\n",
    "german.csv": "\ufeffsoc;volts\r\n0;3\r\n0,5;3,5\r\n1;4,5\r\n\r\n",
    "tabs.txt": "# a remark\n0\t3\n0.5\t3.5\n1\t4.5",
    "dymola.txt": "#1\ndouble other(1,2)\n7 7\ndouble ocv(3,2) # volts\n0 3\n0.5 3.5\n1 4.5\n",
    "matlab.mat": None,
}


@pytest.mark.parametrize("name", FILES)
def test_a_file_gives_one_curve_in_both_languages_with_no_library(name, run, tmp_path):
    (tmp_path / "Data").mkdir()
    path = tmp_path / "Data" / name
    if FILES[name] is None:
        savemat(path, {"ocv": [[0, 3], [0.5, 3.5], [1, 4.5]]})
    else:
        path.write_bytes(FILES[name].encode())
    frame = run(
        f"""{TABLES}
        CombiTable1Ds beside(tableOnFile=true, tableName="ocv", fileName="Data/{name}", u=time);
        CombiTimeTable byUri(tableOnFile=true, tableName="ocv", startTime=0.25, shiftTime=0,
          fileName=Modelica.Utilities.Files.loadResource("modelica://M/Data/{name}"));
        Real top = beside.u_max;
        """,
        [0, 0.25, 0.75],
    )
    assert_allclose(frame[["beside.y[1]", "byUri.y[1]", "top"]].T, [[3, 3.25, 4], [0, 3.25, 4], [1, 1, 1]])
    assert_allclose(evaluate(cg.Table(path, "ocv")(X), [0, 0.25, 0.75]), [3, 3.25, 4])


def test_constant_segments_and_two_arguments_in_modelica(run):
    frame = run(
        f"""{TABLES}
        CombiTable1Ds steps(u=time, table=[1, 5; 2, 7; 4, 3], smoothness=Smoothness.ConstantSegments);
        CombiTable2Ds plane(u1=time, u2=2*time, table=[0, 0, 1; 0, 0, 10; 1, 1, 11]);
        """,
        [0, 1.5, 3, 6],
    )
    assert_allclose(frame["steps.y[1]"], [3, 5, 7, -1])  # beyond its ends it follows the last two points
    assert_allclose(frame["plane.y"], 21 * frame.index)


def test_a_table_without_extrapolation_is_not_left(run):
    with pytest.raises(cg.ModelError, match="table ocv is read outside"):
        run(f"{TABLES} CombiTable1Ds ocv(u=time, table=[0, 1; 0.7, 2], extrapolation=Extrapolation.NoExtrapolation);")


def test_a_header_is_read_with_the_string_functions(run, tmp_path):
    (tmp_path / "site.mos").write_text("#1\ndouble tab1(2,2)\n#LOCATION,Nowhere,55.5,12.25\n0 1\n3600 2\n")
    frame = run("""
        import Modelica.Utilities.Strings; import Modelica.Utilities.Streams;
        function span input String file, name; output Real times[2];
        external "C" getTimeSpan(file, name, times); end span;
        parameter String line = Streams.readLine("site.mos", 3);
        Real latitude = Strings.scanReal(line, Strings.find(line, ",", 11) + 1);
        Real times[2] = span("site.mos", "tab1");
    """)
    assert frame[["latitude", "times[2]"]].iloc[0].tolist() == [55.5, 7200]


def test_a_fit_through_a_long_spline_is_saved_with_its_numbers(tmp_path):
    soc = np.linspace(0, 1, 30)
    pd.DataFrame({"soc": soc, "volts": 3 + np.sqrt(soc + 0.01), "other": 0}).to_csv(tmp_path / "ocv.csv", index=False)
    model = cg.Model()
    charge = model.state("soc", 0.95, fixed=True)
    model.der(charge, -1 / model.parameter("capacity", 12.0))
    model.output("volts", cg.Table(tmp_path / "ocv.csv", interpolation="akima")(charge, column="volts"))
    t = np.linspace(0, 8, 41)
    volts = Akima1DInterpolator(soc, 3 + np.sqrt(soc + 0.01))(0.95 - t / 10)
    fit = cg.fit(model, pd.DataFrame({"time": t, "volts": volts + np.random.default_rng(0).normal(0, 1e-4, 41)}), "oe")
    assert fit.params["capacity"] == pytest.approx(10, rel=1e-3)
    fit.save(tmp_path / "fit.json")
    (tmp_path / "ocv.csv").unlink()
    assert_allclose(cg.simulate(cg.load_fit(tmp_path / "fit.json").model, fit.data, fit.values).volts, volts, atol=1e-3)


@pytest.mark.parametrize(
    ("text", "words"),
    [("x,y\n0,1\n1,oops\n", "'oops' in line 3"), ("0,1\n1,2,3\n", "Line 2 .* 3 numbers"), ("", "empty")],
)
def test_a_faulty_file_is_refused_by_its_line(tmp_path, text, words):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(cg.ModelError, match=words):
        cg.Table(tmp_path / "t.csv")


def test_faulty_uses_are_refused():
    with pytest.raises(cg.ModelError, match="Did you mean 'akima'"):
        cg.Table([[0, 1]], interpolation="akyma")
    with pytest.raises(cg.ModelError, match="Choose one with column="):
        cg.Table([[0, 1, 2], [1, 2, 3]])(X)
    with pytest.raises(cg.ModelError, match="number 2 is 0, after 1"):
        cg.Table([[1, 1], [0, 2]])(X)


def test_a_cell_whose_voltage_is_read_from_its_file(cases):
    """PyBOP's published parameters have a cost of 0.0261617. The optimum is lower."""
    folder, file = cases / "lgm50_pulse", Path(__file__).parents[2] / "examples" / "library" / "Cell.mo"
    model = cg.load_model(file, values={"ocvFile": folder / "ocv.csv"})
    data = cg.read_data(folder / "pulse_T0_SoC9.csv", time="ProgTime", repeated="first", hold="linear")

    def cost(values):
        return np.sum((cg.simulate(model, data, values).Voltage - data.frame.Voltage) ** 2)

    published = {"R0": 0.0463262, "R[1]": 0.168622, "R[2]": 0.0129050, "C[1]": 7682.9, "C[2]": 536.87}
    assert cost(published) == pytest.approx(0.0261617, rel=2e-5)
    assert cost(cg.fit(model, data, "oe", free=list(published)).values) < 0.0261617
