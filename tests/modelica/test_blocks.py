"""The stand-ins for the standard library's tables, in a skeleton of that library."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import casgrey as cg

SKELETON = """
package Modelica package Blocks
  package Types
    type Smoothness = enumeration(LinearSegments, ContinuousDerivative, ConstantSegments);
    type Extrapolation = enumeration(HoldLastPoint, LastTwoPoints, Periodic, NoExtrapolation);
    class ExternalCombiTable1D extends ExternalObject; end ExternalCombiTable1D;
  end Types;
  package Interfaces
    partial block SignalSource parameter Real offset = 0, startTime = 0; output Real y; end SignalSource;
    partial block MO parameter Integer nout; output Real y[nout]; end MO;
    partial block SIMO extends MO; input Real u; end SIMO;
    partial block MIMOs parameter Integer n; input Real u[n]; output Real y[n]; end MIMOs;
  end Interfaces;
  package Sources
    block TimeTable end TimeTable; block CombiTimeTable end CombiTimeTable;
  end Sources;
  package Tables block CombiTable1D end CombiTable1D; block CombiTable1Ds end CombiTable1Ds;
    package Internal function getTable1DValueNoDer2 external; end getTable1DValueNoDer2; end Internal;
  end Tables;
end Blocks; end Modelica;
"""
IMPORTS = "import Modelica.Blocks.Sources.*; import Modelica.Blocks.Tables.*; import Modelica.Blocks.Types.*;\n"
T = np.arange(0.125, 8, 0.25)


@pytest.fixture(autouse=True)
def skeleton(tmp_path):
    (tmp_path / "Modelica.mo").write_text(SKELETON)


def test_tables(run):
    frame = run(
        IMPORTS
        + """
        parameter Real table[:, :] = [1, 0, 5; 2, 4, 6; 4, 3, 7];
        CombiTable1Ds held(table=table, u=time, extrapolation=Extrapolation.HoldLastPoint);
        CombiTable1D onwards(table=table, columns={2}, u={time});
        CombiTimeTable steps(table=table, smoothness=Smoothness.ConstantSegments, extrapolation=Extrapolation.Periodic);
        TimeTable jump(table=[0, 0; 1, 1; 1, 5; 2, 6], startTime=2, offset=10);
        """,
        T,
    )
    assert_allclose(frame[["held.y[1]", "held.y[2]"]].T, [np.interp(T, [1, 2, 4], y) for y in ([0, 4, 3], [5, 6, 7])])
    assert_allclose(frame["onwards.y[1]"], np.interp(T, [0, 2, 8], [-4, 4, 1]))
    assert_allclose(frame["steps.y[2]"], np.where((T - 1) % 3 < 1, 5, 6))
    assert_allclose(frame["jump.y"], 10 + np.select([T < 2, T < 3], [0, T - 2], T + 2))


def test_the_table_of_the_friction_components(run):
    frame = run(
        IMPORTS
        + """
        parameter ExternalCombiTable1D id =
          ExternalCombiTable1D("", "", [0, 9, 1; 2, 9, 5], {3}, Smoothness.LinearSegments);
        Real y = Internal.getTable1DValueNoDer2(id, 1, time);
        """,
        T,
    )
    assert_allclose(frame.y, 1 + 2 * T)


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ('tableOnFile=true, fileName="a.txt", columns={2}', r"M.mo:3:.*In weather: There is no file .*a.txt"),
        ("table=[0, 0; 2, 1; 1, 1]", "In weather: .* number 3 is 1, after 2"),
        ("table=[0, 0; 1, 1], columns={3}", "has 2 columns"),
        ("", "empty"),
    ],
)
def test_a_faulty_table_is_named(load, setting, words):
    with pytest.raises(cg.ModelError, match=words):
        load(f"{IMPORTS} CombiTimeTable weather({setting});")
