"""The layouts that instruments, historians and simulators write. All the contents are simulated."""

import datetime as dt

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pytest import approx

import casgrey as cg
from casgrey.cli.main import main


def own(data):
    """Each column's readings by time."""
    return {name: column.dropna().to_dict() for name, column in data.frame.items()}


# One row for each reading

READINGS = [("room", 0, 20.0), ("out", 7, 3.0), ("room", 60, 20.5), ("out", 67, 3.5), ("room", 120, 21.0)]
PIVOTED = {"room": {0: 20, 60: 20.5, 120: 21}, "out": {7: 3, 67: 3.5}}
LONG = {
    "Home Assistant": ("entity_id,state,last_changed", "{tag},{value},{stamp}Z"),
    "historian": ("TagName;DateTime;Value;Quality", "{tag};{stamp};{value};Good"),
    "InfluxDB": (
        "#group,false,false,true,true,false,false,true,true\n#default,_result,,,,,,,\n"
        ",result,table,_start,_stop,_time,_value,_field,_measurement",
        ",,0,2024-01-10T00:00:00Z,2024-01-11T00:00:00Z,{stamp}Z,{value},{tag},house",
    ),
    "melted": ("time,variable,value", "{seconds},{tag},{value}"),
}


def long_text(head, row, readings):
    stamps = {
        seconds: (dt.datetime(2024, 1, 10) + dt.timedelta(seconds=seconds)).isoformat() for _, seconds, _ in readings
    }
    return "\n".join([head, *(row.format(tag=t, value=v, seconds=s, stamp=stamps[s]) for t, s, v in readings)]) + "\n"


@pytest.mark.parametrize("layout", LONG)
@pytest.mark.parametrize(
    "order", [READINGS, sorted(READINGS), READINGS[::-1]], ids=["by time", "by tag", "newest first"]
)
def test_a_long_table_gives_a_column_for_each_tag(read, layout, order):
    assert own(read(long_text(*LONG[layout], order))) == PIVOTED


def test_tags_are_renamed_and_an_input_follows_the_hold(read, tmp_path, capsys):
    rows = [("switch.heater", 0, "on"), ("sensor.room", 0, 20), ("sensor.room", 30, "unavailable")]
    rows += [("switch.heater", 60, "off"), ("sensor.room", 90, 21)]
    data = read(long_text(*LONG["Home Assistant"], rows), rename={"switch.heater": "u", "sensor.room": "y"})
    assert own(data) == {"u": {0: 1, 60: 0}, "y": {0: 20, 90: 21}}
    m = cg.Model()
    m.der(m.state("x", 0), m.input("u"))
    assert cg.simulate(m, data)["x"].tolist() == approx([0, 30, 60, 60])
    assert main(["data", str(tmp_path / "log.csv"), "--rename", "sensor.room=indoors"]) == 0
    assert "indoors" in capsys.readouterr().out


def test_influx_tags_of_any_name_tell_signals_apart(read):
    rows = "".join(f"2024-01-10T00:0{k}:0{j}Z,{10 * j + k},temp,{'ab'[j]}\n" for j in (0, 1) for k in (0, 1))
    assert own(read("_time,_value,_field,bay\n" + rows)) == {"a.temp": {0: 0, 60: 1}, "b.temp": {1: 10, 61: 11}}


def test_the_advice_for_an_unknown_tag_column_leads_to_the_right_reading(read):
    text = long_text("time,probe,degrees", "{seconds},{tag},{value}", sorted(READINGS))
    with pytest.raises(cg.DataError, match="tag='probe'") as refusal:
        read(text)
    assert "sort" not in str(refusal.value)
    assert own(read(text, tag="probe")) == PIVOTED
    with pytest.warns(UserWarning, match="tag='probe'"):
        read(text, sort=True)


@pytest.mark.parametrize("column", ["phase", "quality"])
def test_a_remark_beside_one_value_is_no_tag(read, column):
    rows = "".join(f"{k},{'heat' if k < 5 else 'cool'},{k / 2}\n" for k in range(10))
    assert read(f"time,{column},value\n{rows}").frame["value"].tolist() == [k / 2 for k in range(10)]


# A time column for each signal


@pytest.mark.parametrize("head", ["Time,u,Time,y", "t1,u,t2,y", "u Time,u,y Time,y", "time_u [s],u,time_y [s],y"])
def test_each_signal_keeps_its_own_times(read, tmp_path, head):
    text = f"{head}\n0,1,0.5,20\n1,0,2.5,21\n2,1,,\n3,0,,\n"
    expected = {"u": {0: 1, 1: 0, 2: 1, 3: 0}, "y": {0.5: 20, 2.5: 21}}
    assert own(read(text)) == expected
    assert own(cg.Data(pd.read_csv(tmp_path / "log.csv"))) == expected


def test_a_third_time_column_that_repeats_the_first_is_kept(read):
    found = own(read("Time,a,Time,b,Time,c\n0,1,5,2,0,3\n1,1,6,2,1,3\n"))
    assert {name: list(times) for name, times in found.items()} == {"a": [0, 1], "b": [5, 6], "c": [0, 1]}


def test_stamps_of_several_signals_share_the_earliest_origin(read):
    data = read("Time,a,Time,b\n2024-01-10 00:01,1,2024-01-10 00:00,5\n2024-01-10 00:03,2,2024-01-10 00:02,6\n")
    assert own(data) == {"a": {60: 1, 180: 2}, "b": {0: 5, 120: 6}}


# Headers


@pytest.mark.parametrize(
    "head",
    [
        '"TOA5","site","CR300","1","v1","CPU:p","1","T1"\n"TIMESTAMP","u","y"\n"TS","",""\n"","Avg","Smp"',
        "Stamp,u,y\nUTC,furlong,ozf in",
        "Stamp,u,y\n-,counts,counts\n-,raw,raw",
        "Time,u,y\nyyyy-mm-dd hh:mm,t,T",
    ],
)
def test_the_names_win_whatever_the_units_are(read, head):
    data = read(head + "\n" + "".join(f'"2024-01-13 10:0{k}:00",{k}.5,2.5\n' for k in range(4)))
    assert list(data.frame) == ["u", "y"] and list(data.frame.index) == [0, 60, 120, 180]


def labview(columns, rows, separator="\t"):
    lines = [
        "LabVIEW Measurement|",
        "Writer_Version|2",
        f"X_Columns|{columns}",
        "Time|10:00:00.5",
        "***End_of_Header***|",
    ]
    lines += ["|", "Channels|2||", "X0|2.0E+0|2.0E+0|", "Delta_X|0.010000|0.010000|", "***End_of_Header***|||"]
    return "\n".join([*lines, *rows, ""]).replace("|", separator)


INSTRUMENTS = {
    "LabVIEW without times": labview("No", ["X_Value|u|y|Comment", "|1.0|5.0|first", "|0.0|6.0", "|1.0|7.0"]),
    "LabVIEW with commas": labview("One", ["X_Value|u|y|Comment", "2.00|1|5", "2.01|0|6", "2.02|1|7"], ","),
    "LabVIEW with two times": labview(
        "Multi", ["X_Value|u|X_Value|y|Comment", "2,00|1|2,00|5", "2,01|0|2,01|6", "2,02|1|2,02|7"]
    ),
    "Rigol": "X,u,y,Start,Increment,\nSequence,Volt,Volt,2.0e+00,1.0e-02\n0,1,5,\n1,0,6,\n2,1,7,\n",
    "newer Rigol": "u,y,t0 = 2s, tInc = 0.01,\n1,5,\n0,6,\n1,7,\n",
    "Keysight": "x-axis,u,y\nsecond,Volt,Volt\n+2.00E+00,1,5\n+2.01E+00,0,6\n+2.02E+00,1,7\n",
    "Siglent": "Record Length,Analog:3\nSource,u,y\nSecond,Volt,Volt\n2.00,1,5\n2.01,0,6\n2.02,1,7\n",
    "Tektronix": "Record Length,3,,2.00,1,,Record Length,3,,2.00,5,\n"
    "Source,u,,2.01,0,,Source,y,,2.01,6,\n,,,2.02,1,,,,,2.02,7,\n",
    "opened in one column": '"time,u,y"\n"2,1,5"\n"2.01,0,6"\n"2.02,1,7"\n',
}


@pytest.mark.parametrize("instrument", INSTRUMENTS)
def test_an_instruments_own_layout(read, instrument):
    frame = read(INSTRUMENTS[instrument]).frame
    assert frame.index.to_numpy() == approx([2, 2.01, 2.02])
    assert frame[["u", "y"]].to_numpy().tolist() == [[1, 5], [0, 6], [1, 7]]


def test_a_weather_file_of_a_typical_year(read):
    head = (
        "LOCATION,Nowhere,-,-,Simulated,0,55.6,12.7,1.0,5\n"
        + "COMMENTS 1,x\n" * 6
        + "DATA PERIODS,1,1,Data,Sunday,1/1,12/31\n"
    )
    hours = [(1995, 1, 31, 23, 2.5), (1995, 1, 31, 24, 99.9), (1987, 2, 1, 1, 1.5)]
    data = read(
        head + "".join(f"{y},{m},{d},{h},60,?9,{T},0,80,101325,0,0,300,{h},0,0\n" for y, m, d, h, T in hours),
        time_unit="h",
    )
    assert own(data)["temp_air [C]"] == {0: 2.5, 2: 1.5}
    assert data.frame["ghi [W/m2]"].tolist() == [23, 24, 1]
    assert data.origin == pd.Timestamp("2001-01-31 23:00")


# Choosing the time


def test_a_cycler_is_timed_by_the_column_that_resolves_its_rows(read):
    rows = "".join(f"{k},{k // 4},0:00:{10 * (k % 4):02},0d 0:0{k // 6}:{10 * (k % 6):02},3.{k}\n" for k in range(10))
    assert read("Rec,Step,Time,Total Time,Voltage\n" + rows).frame.index.tolist() == list(range(0, 100, 10))
    rows = "".join(f"2024-01-10 10:00:0{k // 2},{k % 4 / 2},{k / 2},3.{k}\n" for k in range(10))
    assert read("Date_Time,Step_Time(s),Test_Time(s),V\n" + rows).frame.index.tolist() == [k / 2 for k in range(10)]


def test_two_times_that_disagree_are_asked_about(read):
    with pytest.raises(cg.DataError, match="'Pump time' and 'Run time'"):
        read("Pump time,Run time,y\n" + "".join(f"{k},{k * k},1\n" for k in range(6)))


def test_row_labels_give_way_to_a_time_column():
    frame = pd.DataFrame({"Elapsed (s)": [0, 60, 120], "y": 1.0}, pd.Index([1, 2, 3], name="Record"))
    assert cg.Data(frame).frame.index.tolist() == [0, 60, 120]


QUARTERS = pd.date_range("2024-01-13 22:00", periods=14, freq="15min")


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("Date;Time", "%d.%m.%Y;%H.%M"),
        ("Date;Time", "%d.%m.%Y;%H%M"),
        ("Date;Time", "%d.%m.%Y;%H%M%S"),
        ("Date;Time", "%Y%m%d;%H%M%S.000"),
        ("Date;Time", "%d.%m.%Y;%H:%M:%S:000"),
        ("Year;Month;Day;Hour;Minute", "%Y;%m;%d;%H;%M"),
        ("#YY;MM;DD;hh;mm", "%Y;%m;%d;%H;%M"),
        ("Year;Month;Day;Time", "%Y;%m;%d;%H:%M"),
        ("Year;DOY;HHMM", "%Y;%j;%H%M"),
    ],
)
@pytest.mark.parametrize("rows", [7, 14], ids=["within a day", "past midnight"])
def test_dates_and_clocks_in_columns(read, head, row, rows):
    data = read(f"{head};y\n" + "".join(f"{stamp:{row}};1,5\n" for stamp in QUARTERS[:rows]), time_unit="min")
    assert data.frame.index.tolist() == list(range(0, 15 * rows, 15))
    assert data.origin == QUARTERS[0]


def test_a_date_beside_hours_and_beside_elapsed_seconds(read):
    assert read(
        "Date,Hour,y\n2024-01-13,23,1\n2024-01-13,24,1\n2024-01-14,1,1\n", time_unit="h"
    ).frame.index.tolist() == [0, 1, 2]
    elapsed = "".join(f"2024-01-13,{100 * k},1\n" for k in range(9))
    assert read("Date,Time,y\n" + elapsed).frame.index.tolist() == list(range(0, 900, 100))


def test_the_advice_on_a_bare_clock_leads_to_the_right_reading(read):
    text = "Time,y\n" + "".join(f"{clock},1\n" for clock in (30, 45, 100, 115, 130, 145, 200))
    with pytest.warns(UserWarning, match="date_format='%H%M'"):
        read(text)
    assert read(text, date_format="%H%M", time_unit="min").frame.index.tolist() == list(range(30, 135, 15))


def test_milliseconds_in_a_column_of_their_own(read):
    rows = "".join(f"2024-01-13,10:00:0{k // 4},{250 * (k % 4)},1\n" for k in range(9))
    assert read("Date,Time,Millitm,y\n" + rows).frame.index.tolist() == [k / 4 for k in range(9)]


@pytest.mark.parametrize("minutes", [0.25, 1, 10, 180, 360, 1440])
def test_spreadsheet_days_at_any_step(read, minutes):
    text = "Timestamp,y\n" + "".join(f"{45362.75 + k * minutes / 1440:.5f},1\n" for k in range(14))
    with pytest.warns(UserWarning, match="date_format='excel'"):
        read(text, time_unit="min")
    assert read(text, time_unit="min", date_format="excel").frame.index.to_numpy() == approx(minutes * np.arange(14))


@pytest.mark.parametrize("date_format", [None, "mdy", "%m/%d  %H:%M:%S"])
@pytest.mark.parametrize("days", [("08/01", "08/02"), ("12/31", "01/01"), ("02/28", "03/01"), ("02/28", "02/29")])
def test_energyplus_stamps(read, date_format, days):
    rows = "".join(f" {day}  {hour:02}:00:00,20.5\n" for day in days for hour in range(1, 25))
    assert read(
        "Date/Time,T [C](Hourly)\n" + rows, time_unit="h", date_format=date_format
    ).frame.index.tolist() == list(range(48))


def test_elapsed_time_past_a_day(tmp_path):
    hours, book = [0, 16, 32, 1600], openpyxl.Workbook()
    book.active.append(["Time", "y"])
    for row, hour in enumerate(hours, 2):
        book.active.append([hour / 24, 1])
        book.active.cell(row, 1).number_format = "h:mm:ss"
    book.save(tmp_path / "run.xlsx")
    assert cg.read_data(tmp_path / "run.xlsx", time_unit="h").frame.index.to_numpy() == approx(hours)
    for cells in (
        pd.Series([dt.timedelta(hours=h) for h in hours], dtype=object),
        [str(dt.timedelta(hours=h)) for h in hours],
    ):
        assert cg.Data({"time": cells, "y": 1}, time_unit="h").frame.index.tolist() == hours


def test_a_time_that_starts_again_is_not_advised_to_be_sorted(read):
    with pytest.raises(cg.DataError, match="would mix two records"):
        read("time,y\n" + "".join(f"{k % 10 + k // 10 / 2},{k}\n" for k in range(20)))


# What surrounds the data


def test_a_stray_word_among_switches_is_the_one_that_is_named(read):
    with pytest.warns(UserWarning, match=r"missing=\['unavailable'\]"):
        assert own(read("time,u\n0,on\n1,unavailable\n2,off\n")) == {"u": {0: 1, 2: 0}}


def test_empty_rows_and_a_far_cell_are_passed_over(read, tmp_path):
    rows = [["time", "y"], *([k, k / 10] for k in range(30))]
    text = "".join(f"{a},{b}\n" for a, b in rows)
    assert len(read(",\n" * 3000 + text + ",\n" * 50_000).frame) == 30
    assert len(read(text + ",\n" * 50_000 + "Checked,\n").frame) == 30
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.active["XFD200000"].number_format = "0.00"
    book.active["XFD1"] = "stray"
    book.save(tmp_path / "run.xlsx")
    assert cg.read_data(tmp_path / "run.xlsx").frame["y"].tolist() == [k / 10 for k in range(30)]


def test_one_long_line_is_named(read):
    with pytest.raises(cg.DataError, match="line 3002"):
        read("time,y\n" + "".join(f"{k},1.5\n" for k in range(3000)) + "3000," + "1.25," * 300 + "\n3001,2\n")


def test_months_from_different_years_make_a_typical_year(read):
    months = [
        pd.date_range(f"{year}-{month:02}-01", periods=24 * days, freq="h")
        for year, month, days in ((2018, 1, 31), (2008, 2, 28), (2011, 3, 31))
    ]
    data = read(
        "time(UTC),T\n" + "".join(f"{stamp:%Y%m%d:%H%M},1.5\n" for month in months for stamp in month), time_unit="h"
    )
    assert data.frame.index.tolist() == list(range(24 * 90))


def test_design_days_before_the_run_period_are_left_out(read):
    rows = "".join(
        f" {day}  {hour:02}:00:00,20.5\n" for day in ("12/21", "07/21", "01/01", "01/02") for hour in range(1, 25)
    )
    with pytest.warns(UserWarning, match="design days.*line 50"):
        assert len(read("Date/Time,T\n" + rows).frame) == 48


def test_the_advice_on_a_cyclers_repeated_time_leads_to_the_right_reading(read):
    totals = [*range(30), *range(29, 59)]
    rows = "".join(f"0:00:{k % 30:02},0:00:{total:02},{k}\n" for k, total in enumerate(totals))
    with pytest.raises(cg.DataError, match="repeated="):
        read("Time,Cumulative Time,V\n" + rows)
    assert read("Time,Cumulative Time,V\n" + rows, repeated="last").frame.index.tolist() == list(range(59))
