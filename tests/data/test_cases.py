"""Other people's files, against NumPy, pandas and SciPy told the layout, and against what their sources state."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.io import loadmat

import casgrey as cg
from casgrey.data.signals import match_columns


def with_time(data):
    return data.frame.reset_index().to_numpy()


def test_tables_with_a_header(cases):
    folders = ["armadillo", "cops_*", "ctsmtmb_ou2d", "drum_boiler", "flexhouse_prbs", "peers", "tclab"]
    paths = [path for folder in folders for path in cases.glob(f"{folder}/*.csv")]
    assert len(paths) >= 11
    for path in [*paths, cases / "modelica_files/excelData.csv"]:
        expected = pd.read_csv(path, sep=";" if "flexhouse" in str(path) else ",")
        data = cg.read_data(path)
        assert list(data.frame) == list(expected)[1:]
        assert_allclose(with_time(data), expected, rtol=1e-14)


def test_tables_without_a_header(cases):
    paths = [*cases.glob("ctsm_bioreactor/*.csv"), *cases.glob("ctsm_wall/*.csv")]
    assert len(paths) >= 6
    for path in paths:
        expected = np.loadtxt(path, delimiter=";")
        data = cg.read_data(path, names=["t", *"abcdefghijkl"][: expected.shape[1]])
        assert_allclose(with_time(data), expected, rtol=1e-12)


def test_tanks(cases):
    frame = cg.read_data(cases / "cascaded_tanks/dataBenchmark.csv", time_step=4).frame
    assert (len(frame), frame.index[-1], frame["yEst"].iloc[0], frame["yVal"].iloc[-1]) == (1024, 4092, 5.205, 3.7179)
    original = loadmat(cases / "quadtank/qt_par_est_data.mat")
    frame = cg.read_data(cases / "quadtank/qt_par_est_data.mat").frame
    assert frame.shape == (12001, 8)
    assert_allclose(frame.reset_index(names="t"), np.hstack([original[name] for name in ["t", *frame]]))


def test_four_exports_of_one_recording_agree(cases):
    def temperatures(name, **options):
        data = cg.read_data(cases / "logger_exports" / name, **options)
        assert data.origin == pd.Timestamp("2021-04-08 21:00Z")
        return data.frame[match_columns(data, ["temp"])["temp"]].dropna()

    reference = temperatures("20024354.txt", timezone="UTC")
    assert (reference.iloc[0], reference.index.tolist()) == (18.771, [900 * i for i in range(49)])
    for name in ("20024354_comma.csv", "20024354_separated_CEST.csv"):
        pd.testing.assert_series_equal(temperatures(name), reference.iloc[:48], check_names=False)
    fahrenheit = temperatures("20024354_fahrenheit.csv")
    pd.testing.assert_series_equal((fahrenheit - 32) / 1.8, reference, check_names=False, atol=1e-3)


def test_logger_without_a_header(cases):
    names = ["n", "time", "zone", "T1", "T2", "T3", "moisture", "shake", "flag"]
    data = cg.read_data(cases / "logger_exports/data_91212414_0.csv", names=names, missing=-200)
    assert data.origin == pd.Timestamp("2021-06-15")
    assert data.frame["T1"].iloc[:3].to_dict() == {0: 16.875, 900: 16.625, 1800: 16.3125}
    assert data.frame["T2"].isna().all()


def test_modelica_files(cases):
    folder = cases / "modelica_files"
    circuit = cg.read_data(folder / "RLC_Circuit_dymola.mat").frame
    assert (circuit.shape, circuit.index[1], circuit.index[-1]) == ((501, 52), 0.06, 30)
    assert circuit["resistor.v"].abs().max() > 0.1
    assert_allclose(circuit["resistor.v"], circuit["resistor.R"] * circuit["resistor.i"], atol=1e-6)
    assert_allclose(circuit["resistor.p.i"], -circuit["resistor.n.i"])
    assert cg.read_data(folder / "simulatedData.mat").frame.shape == (504, 877)
    pendulum = cg.read_data(folder / "cart_pendulum_result.txt").frame
    assert (pendulum.shape, pendulum.index[-1]) == ((451, 44), pendulum["finalTime"].iloc[0])
    table = cg.read_data(folder / "measuredData_preprocessed.txt").frame
    assert (list(table), table.index.tolist()) == (["Device_Input_converted_signal"], list(range(3601)))
    with pytest.warns(UserWarning, match="9 times are repeated"):
        measured = cg.read_data(folder / "measuredData.csv").frame
    assert (len(measured), measured["measured_T"].iloc[0]) == (3601, pytest.approx(293.7643058669328))
