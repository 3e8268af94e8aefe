import datetime as dt
import io

import numpy as np
import pytest
from scipy.io import savemat

import casgrey as cg
from casgrey.data.signals import output_values


def workbook(**sheets):
    import openpyxl

    book, saved = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(saved)
    return saved.getvalue()


def matlab(variables, **options):
    saved = io.BytesIO()
    savemat(saved, variables, **options)
    return saved.getvalue()


@pytest.mark.parametrize(
    ("headings", "first", "second"),
    [
        (["time"], [dt.datetime(2024, 1, 31, 23)], [dt.datetime(2024, 2, 1)]),
        (["Date", "Time"], [dt.date(2024, 1, 31), dt.time(23)], [dt.date(2024, 2, 1), dt.time(0)]),
        (["time"], [dt.timedelta(0)], [dt.timedelta(hours=1)]),
    ],
)
def test_workbook(read, headings, first, second):
    rows = [["Rig 2"], [], [None, *headings, "y"], [None, *first, 1.234], [None, *second, 950]]
    assert read(workbook(Notes=[["made by", "us"]], Log=rows)).frame["y"].to_dict() == {0: 1.234, 3600: 950}


def test_several_sheets(read):
    content = workbook(Cold=[["t", "y"], [0, 1], [1, 2]], Warm=[["t", "y"], [0, 3], [1, "oops"], [2, 4]])
    with pytest.raises(cg.DataError, match=r"'Cold' and 'Warm'.*sheet="):
        read(content)
    assert read(content, sheet="cold").frame["y"].tolist() == [1, 2]
    with pytest.warns(UserWarning, match="'y' has 'oops'.* row 3 of"):
        read(content, sheet="Warm")


def test_matlab(read):
    t, y = np.arange(3.0), np.array([4.0, 5, 6])
    data = read(matlab({"t": t, "x": np.c_[y, -y], "rig": {"u": y}, "gain": 2, "slow": [1.0, 2]}))
    assert data.frame.loc[1].to_dict() == {"x[1]": 5, "x[2]": -5, "rig.u": 5}
    with pytest.raises(cg.DataError, match=r"'slow' .* 2 values, not 3"):
        output_values(data, "slow", "slow")
    assert read(matlab({"log": {"time": t, "y": y}}, do_compression=True)).frame["y"].tolist() == [4, 5, 6]
    assert read(matlab({"table": np.c_[t, y]}, format="4"), names=["t", "y"]).frame["y"].tolist() == [4, 5, 6]
    with pytest.raises(cg.DataError, match="damaged"):
        read(matlab({"t": t, "y": y})[:-10])


NAMES = ["Time", "k", "x", "minus_x", "t"]
INFO = [[0, 1, 0, -1], [1, 2, 0, 0], [2, 2, 0, -1], [2, -2, 0, -1], [2, 3, 0, -1]]
CONSTANTS = [[0, 7], [0.12, 7]]
TRAJECTORY = [[0, 1, 9], [0.06, 2, 9], [0.06, 3, 8], [0.12, 4, 7]]


def binary_result(transposed):
    def letters(words, transposed=False):
        rows = [word.ljust(11) for word in words]
        return np.array(["".join(column) for column in zip(*rows, strict=True)] if transposed else rows)

    kind = letters(["Atrajectory", "1.1", "", "binTrans" if transposed else "binNormal"])
    numbers = {"dataInfo": np.int32(INFO), "data_1": np.float32(CONSTANTS), "data_2": np.float32(TRAJECTORY)}
    matrices = {name: matrix.T.copy() if transposed else matrix for name, matrix in numbers.items()}
    return matlab({"Aclass": kind, "name": letters(NAMES, transposed)} | matrices, format="4")


def text_result():
    blocks = ["#1", "char Aclass(3,11)\nAtrajectory\n1.1\n", "char name(5,7)", *NAMES]
    for name, rows in {"int dataInfo": INFO, "float data_1": CONSTANTS, "float data_2": TRAJECTORY}.items():
        blocks += [f"{name}({len(rows)},{len(rows[0])})", *(" ".join(map(str, row)) + " # remark" for row in rows)]
    return "\n".join(blocks)


@pytest.mark.parametrize("content", [binary_result(True), binary_result(False), text_result()], ids=range(3))
def test_simulation_results(read, content):
    frame = read(content).frame
    assert frame.index.tolist() == [0, 0.06, 0.12]
    assert frame.to_dict("list") == {"k": [7] * 3, "x": [1, 3, 4], "minus_x": [-1, -3, -4], "t": [9, 8, 7]}


def test_combi_time_table(read):
    text = "#1\n# two tables\ndouble a(2,2)\n#time\tu\n0\t1\n5\t2\n\nfloat b(2,3) # no names\n0, 1, 2;\n1 3\n 4\n"
    assert read(text, sheet="a").frame["u"].to_dict() == {0: 1, 5: 2}
    assert read(text, sheet="b", names=["s", "u", "y"]).frame["y"].to_dict() == {0: 2, 1: 4}
    for content, sheet, message in [
        (text, None, "'a' and 'b'.*sheet="),
        (text[:-3], "b", "2 rows of 3 .* 5 numbers"),
        (text.replace("5\t2", "5\tx"), "a", "'x' in line 6 .*column 2"),
    ]:
        with pytest.raises(cg.DataError, match=message):
            read(content, sheet=sheet)
