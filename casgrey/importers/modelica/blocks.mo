// Blocks that the standard library writes with C code, or with a search that cannot be unrolled, although they are plain
// functions of time or of their input. These take their place. They have the same parameters, and see names as if they
// stood where the originals do.

block TimeTable
  extends Interfaces.SignalSource;
  parameter Real table[:, 2] = fill(0.0, 0, 2);
  parameter Real timeScale(unit="s", min=0) = 1;
  parameter Real shiftTime(unit="s") = startTime;
equation
  y = offset + (if time < startTime then 0 else .'blocks'.lookUp(table[:, 1], table[:, 2], (time - shiftTime)/timeScale));
end TimeTable;

block CombiTimeTable
  extends .'blocks'.Table;
  extends Interfaces.MO(final nout=max(size(columns, 1), size(offset, 1)));
  parameter Real timeScale(unit="s", min=0) = 1;
  parameter Real offset[:] = {0};
  parameter Real startTime(unit="s") = 0;
  parameter Real shiftTime(unit="s") = startTime;
  parameter Integer timeEvents = 1;
equation
  for k in 1:nout loop
    y[k] = offset[min(k, end)] + (if time < startTime then 0 else
      .'blocks'.lookUp(table[:, 1], table[:, columns[k]], (time - shiftTime)/timeScale, smoothness, extrapolation));
  end for;
end CombiTimeTable;

block CombiTable1Ds
  extends .'blocks'.Table;
  extends Interfaces.SIMO(final nout=size(columns, 1));
equation
  y = {.'blocks'.lookUp(table[:, 1], table[:, k], u, smoothness, extrapolation) for k in columns};
end CombiTable1Ds;

block CombiTable1Dv
  extends .'blocks'.Table;
  extends Interfaces.MIMOs(final n=size(columns, 1));
equation
  y = {.'blocks'.lookUp(table[:, 1], table[:, columns[k]], u[k], smoothness, extrapolation) for k in 1:n};
end CombiTable1Dv;

// The table of the friction components, from version 4.1 on.
record ExternalCombiTable1D
  String tableName, fileName;
  Real table[:, :];
  Integer columns[:];
  Smoothness smoothness;
  Extrapolation extrapolation = Extrapolation.LastTwoPoints;
  Boolean verboseRead = true;
end ExternalCombiTable1D;

function getTable1DValue
  input .Modelica.Blocks.Types.ExternalCombiTable1D tableID;
  input Integer icol;
  input Real u;
  output Real y;
algorithm
  assert(tableID.smoothness == .Modelica.Blocks.Types.Smoothness.LinearSegments
    or tableID.smoothness == .Modelica.Blocks.Types.Smoothness.ConstantSegments,
    "A table interpolates by splines, which is not supported. Use Smoothness.LinearSegments.");
  y := .'blocks'.lookUp(
    tableID.table[:, 1], tableID.table[:, tableID.columns[icol]], u, tableID.smoothness, tableID.extrapolation);
end getTable1DValue;

package 'blocks'
  import Modelica.Blocks.Types.Extrapolation;
  import Modelica.Blocks.Types.Smoothness;

  partial block Table
    parameter Real table[:, :] = fill(0.0, 0, 2);
    parameter Integer columns[:] = 2:size(table, 2);
    parameter Smoothness smoothness = Smoothness.LinearSegments;
    parameter Extrapolation extrapolation = Extrapolation.LastTwoPoints;
    parameter Boolean tableOnFile = false, verboseRead = true, verboseExtrapolation = false;
    parameter String tableName = "", fileName = "";
  equation
    assert(not tableOnFile, getInstanceName() + " reads its table from a file, which is not supported.
      Replace the block by an input, and give the file as data.");
    assert(smoothness == Smoothness.LinearSegments or smoothness == Smoothness.ConstantSegments,
      getInstanceName() + " interpolates by splines, which is not supported. Use Smoothness.LinearSegments.");
  end Table;

  function lookUp
    input Real xs[:], ys[size(xs, 1)], at;
    input Smoothness smoothness = Smoothness.LinearSegments;
    input Extrapolation extrapolation = Extrapolation.LastTwoPoints;
    output Real y;
  protected
    Integer n = size(xs, 1);
    Real x = at, slope;
  algorithm
    assert(n > 0, "The table is empty.");
    if n > 1 and extrapolation == Extrapolation.Periodic then
      x := xs[1] + mod(x - xs[1], xs[n] - xs[1]);
    elseif extrapolation == Extrapolation.NoExtrapolation then
      assert(x >= xs[1] and x <= xs[n], "The table is read outside its range.");
    end if;
    y := ys[1];
    for k in 1:n loop
      // The first and last segments reach outwards. Two rows with one abscissa make a step.
      if n == 1 or smoothness == Smoothness.ConstantSegments or (k == n and extrapolation <> Extrapolation.LastTwoPoints) then
        slope := 0;
      elseif k < n then
        slope := if xs[k + 1] > xs[k] then (ys[k + 1] - ys[k])/(xs[k + 1] - xs[k]) else 0;
      end if;
      if (k == 1 and extrapolation == Extrapolation.LastTwoPoints) or x >= xs[k] then
        y := ys[k] + slope*(x - xs[k]);
      end if;
    end for;
  end lookUp;
end 'blocks';
