"""Archives, binary formats and other libraries' tables, each written by its own library from simulated values."""

import bz2
import gzip
import io
import lzma
import sys
import tarfile
import zipfile

import h5py
import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
import xarray
import xlwt
from pytest import approx
from scipy.io import savemat

import casgrey as cg
from casgrey.data import reading

COLUMNS = {"time": [0.0, 1.0, 2.5], "u": [1.0, 0.0, 1.0], "y": [5.5, 6.5, 7.5]}
FRAME = pd.DataFrame(COLUMNS)
STAMPED = FRAME.assign(time=pd.Timestamp("2024-01-13") + pd.to_timedelta(FRAME.time, "s"))
CSV = FRAME.to_csv(index=False).encode()


def check(data):
    assert data.frame.index.tolist() == COLUMNS["time"]
    assert data.frame[["u", "y"]].to_dict("list") == {"u": COLUMNS["u"], "y": COLUMNS["y"]}


def zipped(members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


def tarred(content):
    stream, entry = io.BytesIO(), tarfile.TarInfo("log.csv")
    entry.size = len(content)
    with tarfile.open(fileobj=stream, mode="w:gz") as archive:
        archive.addfile(entry, io.BytesIO(content))
    return stream.getvalue()


PACKERS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "tar": tarred,
    "zip": lambda content: zipped({"a/log.csv": content, "README.txt": "x", "__MACOSX/a/._log.csv": "x"}),
}


@pytest.mark.parametrize("packer", PACKERS)
def test_a_packed_file_is_read_within_the_limit(tmp_path, monkeypatch, packer):
    monkeypatch.setattr(reading, "SIZE_LIMIT", 10**6)
    (tmp_path / "small").write_bytes(PACKERS[packer](CSV))
    check(cg.read_data(tmp_path / "small"))
    (tmp_path / "large").write_bytes(PACKERS[packer](CSV + b"\n" * 10**6))
    with pytest.raises(cg.DataError, match="limit of 1 MB"):
        cg.read_data(tmp_path / "large")


def test_one_of_several_archived_files_is_chosen(tmp_path):
    book = io.BytesIO()
    FRAME.to_excel(book, sheet_name="Run", index=False)
    (tmp_path / "a.zip").write_bytes(zipped({"x/one.csv": CSV, "two.xlsx": book.getvalue()}))
    with pytest.raises(cg.DataError, match=r"'x/one.csv' and 'two.xlsx'.*sheet="):
        cg.read_data(tmp_path / "a.zip")
    for sheet in ("x/one.csv", "one.csv", "two.xlsx", "two.xlsx/Run"):
        check(cg.read_data(tmp_path / "a.zip", sheet=sheet))


def write_hdf5(path, arrays, matlab=False):
    with h5py.File(path, "w", userblock_size=512 if matlab else 0) as file:
        for name, values in arrays.items():
            values = np.asarray(values)
            dataset = file.create_dataset(name, data=np.atleast_2d(values.T) if matlab else values, compression="gzip")
            if matlab:
                dataset.attrs["MATLAB_class"] = np.bytes_("char" if values.dtype == np.uint16 else "double")
    if matlab:
        with open(path, "r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def write_xls(path):
    book = xlwt.Workbook()
    page = book.add_sheet("Run")
    for k, (name, column) in enumerate(STAMPED.items()):
        page.write(0, k, name)
        for row, cell in enumerate(column, 1):
            serial = (cell - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1) if name == "time" else cell
            page.write(row, k, serial, xlwt.easyxf(num_format_str="YYYY-MM-DD hh:mm:ss" if name == "time" else "0.0"))
    book.save(str(path))


WRITERS = {
    "Parquet": lambda path: FRAME.to_parquet(path),
    "Parquet with stamps": lambda path: STAMPED.set_index("time").to_parquet(path),
    "HDF5": lambda path: write_hdf5(path, {f"run/{name}": values for name, values in COLUMNS.items()}),
    "HDF5 records": lambda path: write_hdf5(path, {"log": FRAME.to_records(index=False)}),
    "MATLAB 7.3": lambda path: write_hdf5(path, {**COLUMNS, "note": np.array([72, 105, 33], np.uint16)}, matlab=True),
    "xls": write_xls,
}


@pytest.mark.parametrize("kind", WRITERS)
def test_a_binary_format(tmp_path, kind):
    WRITERS[kind](tmp_path / "log")
    check(cg.read_data(tmp_path / "log"))


@pytest.mark.parametrize(("kind", "library"), [("Parquet", "pyarrow"), ("HDF5", "h5py"), ("xls", "xlrd")])
def test_a_missing_library_is_named(tmp_path, monkeypatch, kind, library):
    WRITERS[kind](tmp_path / "log")
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(cg.DataError, match=f"pip install {library}.*formats"):
        cg.read_data(tmp_path / "log")


def test_netcdfs_conventions_are_applied(tmp_path):
    write_hdf5(tmp_path / "log.nc", {"time": [0, 1, 3], "y": np.array([10, -99, 30], np.int16)})
    with h5py.File(tmp_path / "log.nc", "r+") as file:
        file["time"].attrs["units"] = "hours since 2024-01-13 06:00:00"
        file["y"].attrs.update({"_FillValue": -99, "scale_factor": 0.1, "add_offset": 273.0})
    data = cg.read_data(tmp_path / "log.nc", time_unit="min")
    assert data.frame["y"].dropna().to_dict() == approx({0: 274, 180: 276})
    assert data.origin == pd.Timestamp("2024-01-13 06:00")


def test_nested_structs_with_their_own_times(tmp_path):
    heater, room = {"values": [1.0, 0, 1], "time": [0.0, 1, 2]}, {"time": [0.5, 1.5], "values": [20.0, 21]}
    savemat(tmp_path / "log.mat", {"run": {"signals": {"heater": heater, "room": room}, "note": "simulated"}})
    found = cg.read_data(tmp_path / "log.mat").frame
    assert found["signals.room.values"].dropna().to_dict() == {0.5: 20, 1.5: 21}
    assert found["signals.heater.values"].dropna().to_dict() == {0: 1, 1: 0, 2: 1}
    assert cg.read_data(tmp_path / "log.mat", sheet="run.signals.room").frame["values"].tolist() == [20, 21]


@pytest.mark.parametrize("kind", ["MATLAB", "HDF5"])
def test_a_variable_beyond_the_limit_is_left_out(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(reading, "SIZE_LIMIT", 10**6)
    arrays = {**COLUMNS, "mask": np.zeros((1000, 2000), np.uint8)}
    if kind == "HDF5":
        write_hdf5(tmp_path / "log.mat", arrays)
    else:
        savemat(tmp_path / "log.mat", arrays, do_compression=True)
    data = cg.read_data(tmp_path / "log.mat")
    check(data)
    assert "limit of 1 MB" in data._faults["mask"]


def test_a_parquet_file_beyond_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "SIZE_LIMIT", 10**6)
    pd.DataFrame({"time": np.zeros(200_000)}).to_parquet(tmp_path / "log")
    with pytest.raises(cg.DataError, match="limit of 1 MB"):
        cg.read_data(tmp_path / "log")


TABLES = {
    "dict": lambda: COLUMNS,
    "dict of arrays": lambda: {name: np.array(values) for name, values in COLUMNS.items()},
    "dict of Series": lambda: dict(FRAME.items()),
    "records": lambda: FRAME.to_records(index=False),
    "Polars": lambda: polars.DataFrame(COLUMNS),
    "lazy Polars": lambda: polars.from_pandas(STAMPED).lazy(),
    "Arrow": lambda: pyarrow.table(COLUMNS),
    "Arrow types": lambda: STAMPED.convert_dtypes(dtype_backend="pyarrow"),
    "Arrow strings": lambda: STAMPED.astype(str).astype(pd.ArrowDtype(pyarrow.string())),
    "xarray": lambda: xarray.Dataset.from_dataframe(STAMPED.set_index("time")),
}


@pytest.mark.parametrize("kind", TABLES)
def test_a_table_in_memory_serves_wherever_data_does(kind):
    check(cg.Data(TABLES[kind]()))
    m = cg.Model()
    m.der(m.state("x", 0), m.input("u"))
    m.output("y", m["x"])
    assert cg.simulate(m, TABLES[kind]())["x"].tolist() == approx([0, 1, 1])
    assert len(cg.batch(m, TABLES[kind]()).table) == 1


def test_a_further_dimension_of_xarray_gives_columns():
    array = xarray.DataArray([[1.0, 2], [3, 4]], {"time": [0, 5], "room": ["north", "south"]}, name="T")
    assert cg.Data(array).frame.to_dict("list") == {"T[north]": [1, 3], "T[south]": [2, 4]}


def test_columns_of_unequal_length_are_named():
    with pytest.raises(cg.DataError, match="'time' has 2 and 'y' has 3"):
        cg.Data({"time": [0, 1], "y": [1, 2, 3]})


@pytest.mark.parametrize(
    ("columns", "matched"),
    [
        (["y1", "y2"], True),
        (["y_1", "y_2"], True),
        (["y(1)", "y(2)"], True),
        (["y0", "y1"], False),
        (["y1", "y_1"], False),
    ],
)
def test_an_index_matches_where_that_is_the_only_reading(columns, matched):
    m = cg.Model()
    for k in (1, 2):
        m.output(f"y[{k}]", m.parameter(f"level{k}", 0), variance=1)
    table = {"time": [0, 1], columns[0]: [1.0, 1.0], columns[1]: [2.0, 2.0]}
    if matched:
        assert cg.fit(m, table).params.tolist() == approx([1, 2])
    else:
        with pytest.raises(cg.DataError, match="No column"):
            cg.fit(m, table)
