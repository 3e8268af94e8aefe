import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import casgrey as cg
from casgrey.data.signals import (
    experiments,
    input_values,
    match_columns,
    output_values,
    with_columns,
)
from casgrey.storage.data import from_plain, to_plain

nan = np.nan


def make(options=None, **columns):
    return cg.Data(pd.DataFrame(columns), **(options or {}))


def headed(*names):
    return cg.Data(pd.DataFrame([range(len(names))], pd.Index([0.0], name="time"), list(names)))


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        (["T", "t [K]", "s"], {"T": "T", "t": "t [K]", "s": "s", "S": None}),
        ([" ta ", "Room temp (°C)", "P / W"], {"Ta": "ta", "room_temp": "Room temp (°C)", "P": "P / W"}),
        (["x[1]", "x[2] [m]", "x[3, 1]"], {"x": None, "x[1]": "x[1]", "x[2]": "x[2] [m]", "x[3,1]": "x[3, 1]"}),
        (["der(x) [m/s]", "T_s", "y.std"], {"der(x)": "der(x) [m/s]", "Ts": None, "y": None}),
        (["Temp, °C (S/N: 7)", "y", "Y [K]"], {"temp": "Temp, °C (S/N: 7)", "y": "y"}),
    ],
)
def test_matching(columns, expected):
    assert match_columns(headed(*columns), expected) == {name: column for name, column in expected.items() if column}


@pytest.mark.parametrize(
    ("columns", "names"), [(["y [C]", "y [F]"], ["y"]), (["y", "y"], ["y"]), (["ta"], ["Ta", "TA"])]
)
def test_a_doubtful_match_is_refused(columns, names):
    with pytest.raises(cg.DataError, match=r"could be.*rename="):
        match_columns(headed(*columns), names)


def test_rename(read):
    text = "Zeitpunkt,a,b,y,y\n0,1,2,3,4\n"
    data = read(text, time="Zeitpunkt", rename={"Zeitpunkt": "z", "a": "b", "b": "a", "y #2": "y"})
    assert data.frame.iloc[0].to_dict() == {"b": 1, "a": 2, "y #1": 3, "y": 4}
    assert read("t,a,b\n0,1,2\n", rename={"a": "b"}).frame["b"].tolist() == [1]
    with pytest.raises(cg.DataError, match="two columns the name 'c'"):
        read("t,a,b\n0,1,2\n", rename={"a": "c", "b": "c"})


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (None, "input 'u'.*rename=.*constants="),
        ("gap", r"input 'u' \(column 'gap'\) has a gap.*row 1 \(t = 5\).*fill_gaps"),
        ("huge", "infinite in row 2"),
        ("blank", "blank throughout"),
        ("text", "input 'u'.*'shut'.*row 0"),
    ],
)
def test_an_unusable_input(column, message):
    data = make(t=[0, 5, 9], gap=[1, nan, 2], huge=[1, 2, np.inf], blank=nan, text=["shut", "open", "shut"])
    with pytest.raises(cg.DataError, match=message):
        input_values(data, "u", column)


@pytest.mark.parametrize(("hold", "filled"), [("zero", 1), ("linear", 2)])
def test_fill_gaps_fills_inputs_alone(hold, filled):
    data = make({"hold": hold, "fill_gaps": True, "constants": {"Ta": 20}}, t=[0, 1, 4], u=[1, nan, 5])
    assert input_values(data, "u", "u").tolist() == [1, filled, 5]
    assert_array_equal(output_values(data, "u", "u"), [1, nan, 5])
    assert input_values(data, "Ta", "Ta").tolist() == [20] * 3


@pytest.mark.parametrize(("hold", "inputs"), [("zero", [0, 0, 10, 10, 20]), ("linear", [0, 5, 10, 15, 20])])
def test_merging_files_at_different_rates(hold, inputs):
    data = make({"hold": hold}, t=[0, 2, 4], u=[0, 10, 20]).merge(make(t=[1, 3, 4], y=[7, 8, 9]))
    assert input_values(data, "u", "u").tolist() == inputs
    assert_array_equal(output_values(data, "y", "y"), [nan, 7, nan, 8, 9])
    assert input_values(data.window(1, 3), "u", "u").tolist() == inputs[1:4]


def test_merging_hides_no_gap_and_invents_no_input():
    outputs = make(t=np.arange(10), y=1)
    with pytest.raises(cg.DataError, match=r"gap.*t = 4\)"):
        input_values(outputs.merge(make(t=[0, 4, 8], u=[1, nan, 3])), "u", "u")
    for times in ([0, 1, 2], [7, 8, 9]):
        with pytest.raises(cg.DataError, match=f"known from t = {times[0]} to {times[-1]}.*window"):
            input_values(outputs.merge(make(t=times, u=1)), "u", "u")


def test_merging_aligns_stamps_and_ignores_rounding():
    first = make({"time_unit": "h"}, time=pd.date_range("2024-01-01 12:00Z", periods=3, freq="h"), u=1)
    second = make(time=pd.date_range("2024-01-01 13:30+01:00", periods=2, freq="30min"), y=[5, 6])
    assert first.merge(second).frame["y"].dropna().to_dict() == {0.5: 5, 1: 6}
    assert len(make(t=0.1 * np.arange(10), u=1).merge(make(t=[0.3, 0.6], y=1)).frame) == 10
    with pytest.raises(cg.DataError, match="origin="):
        first.merge(make({"time_unit": "h"}, t=[0, 1], y=1))
    with pytest.raises(cg.DataError, match="time_unit="):
        make({"time_unit": "h"}, t=[0, 1], u=1).merge(make(t=[0, 1], y=1))


def test_a_column_in_two_files_is_joined_or_refused():
    first = make(t=[0, 1], y=[1, 2])
    assert first.merge(make(t=[1, 2], y=[2, 3])).frame["y"].tolist() == [1, 2, 3]
    clash = first.merge(make(t=[0, 1], y=[5, 6]))
    with pytest.raises(cg.DataError, match="each have a column 'y'"):
        output_values(clash, "y", match_columns(clash, ["y"])["y"])


def test_window_and_t0():
    data = make({"t0": -1, "time_unit": "h"}, time=pd.date_range("2024-01-01", periods=5, freq="h"), y=range(5))
    part = data.window("2024-01-01 01:00", 3)
    assert (part.frame["y"].tolist(), part.t0, data.window(end=2).t0) == ([1, 2, 3], 1, -1)
    with pytest.raises(cg.DataError, match="holds no row"):
        data.window(7, 9)


@pytest.mark.parametrize(
    "options",
    [
        {"t0": 0.5},
        {"t0": nan},
        {"hold": "cubic"},
        {"time_unit": "m"},
        {"time": "when"},
        {"time_step": 0},
        {"repeated": "any"},
        {"origin": "01/02/2024"},
        {"constants": {"u": "warm"}},
    ],
    ids=str,
)
def test_bad_options_are_named(options):
    with pytest.raises(cg.DataError, match=next(iter(options)).rstrip("s")):
        make(options, t=[0, 1], y=1)


def test_split(read):
    parts = read("run,t,y\n2,0,1\n2,1,2\n\n,,\n1,0,3\nB,0,4\n1,5,5\n", split="run")
    assert {key: part.frame["y"].to_dict() for key, part in parts.items()} == {
        "2": {0: 1, 1: 2},
        "1": {0: 3, 5: 5},
        "B": {0: 4},
    }
    frame = pd.DataFrame({"run": [1, 1, 2, nan], "t": [0, 1, 0, 1], "y": 1})
    assert list(cg.Data.split(frame[:3].set_index(["run", "t"]), "run")) == ["1", "2"]
    with pytest.raises(cg.DataError, match="which experiment row 3"):
        cg.Data.split(frame, "run")


def test_experiments(read, tmp_path):
    data, frame = read("t,y\n0,1\n"), pd.DataFrame({"t": [0], "y": [1]})
    assert list(experiments([data, tmp_path / "log.csv", frame, {"cold": frame}])) == ["log", "log_2", "3", "cold"]
    for wrong in ([], {"t": 1}, np.ones((2, 2)), None):
        with pytest.raises(cg.DataError):
            experiments(wrong)


def test_data_shares_nothing_with_its_source():
    frame = pd.DataFrame({"t": [0.0, 1], "y": [1.0, 2]})
    data = cg.Data(frame)
    frame.iloc[0] = -5.0
    output_values(data, "y", "y")[:] = 0
    changed = with_columns(data, {"y": np.array([3.0, 4]), "z": np.zeros(2)})
    assert data.frame["y"].to_dict() == {0: 1, 1: 2}
    assert changed.frame.to_dict("list") == {"y": [3, 4], "z": [0, 0]}


@pytest.fixture
def elaborate():
    stamps = pd.date_range("2024-01-01", periods=3, freq="h", tz="Europe/Copenhagen")
    options = {"time_unit": "h", "hold": "linear", "t0": -0.1, "name": "rig"}
    first = make(options, time=stamps[::2], u=[0.1, 1 / 3], odd=[np.inf, -np.inf], note="ok")
    return first.merge(make(time=stamps, y=[1, nan, 2]))


@pytest.mark.parametrize(
    "copy",
    [
        lambda d: pickle.loads(pickle.dumps(d)),
        lambda d: from_plain(json.loads(json.dumps(to_plain(d), allow_nan=False))),
    ],
)
def test_round_trips(elaborate, copy):
    again = copy(elaborate)
    pd.testing.assert_frame_equal(again.frame, elaborate.frame, check_exact=True)
    assert (again.name, again.hold, again.t0, again.time_unit) == ("rig", "linear", -0.1, "h")
    assert again.origin == elaborate.origin
    assert_array_equal(input_values(again, "u", "u"), input_values(elaborate, "u", "u"))
    assert to_plain(again) == to_plain(elaborate)


@pytest.mark.parametrize(
    "change",
    [{"version": 3}, {"times": [0, 2, 1]}, {"columns": {"y": [1]}}, {"columns": 3}, {"hold": "x"}, {"rows": [1]}],
    ids=str,
)
def test_damaged_plain_data_is_refused(elaborate, change):
    with pytest.raises(cg.DataError):
        from_plain(to_plain(elaborate) | change)
