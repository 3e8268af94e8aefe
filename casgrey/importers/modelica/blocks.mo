// The standard library's tables. These take the place of its own, so that they work where it is not installed, and so
// that a table in time makes no events. They have the same public elements, and tables.py does the interpolation.

block TimeTable
  parameter Real table[:, 2] = fill(0.0, 0, 2);
  parameter Real timeScale(unit="s", min=0) = 1;
  parameter Real offset = 0;
  parameter Real startTime(unit="s") = 0;
  parameter Real shiftTime(unit="s") = startTime;
  .'blocks'.Output y;
protected
  parameter .'blocks'.InTime tableID = .'blocks'.InTime("NoName", "NoName", table, startTime/timeScale, {2},
    .'blocks'.Smoothness.LinearSegments, .'blocks'.Extrapolation.LastTwoPoints, shiftTime/timeScale, 0);
equation
  y = offset + .'blocks'.valueInTime(tableID, 1, time/timeScale);
end TimeTable;

block CombiTimeTable
  extends .'blocks'.Table;
  parameter Integer columns[:] = 2:size(table, 2);
  final parameter Integer nout = max(size(columns, 1), size(offset, 1));
  parameter Real timeScale(unit="s", min=0) = 1;
  parameter Real offset[:] = {0};
  parameter Real startTime(unit="s") = 0;
  parameter Real shiftTime(unit="s") = startTime;
  parameter .'blocks'.TimeEvents timeEvents = .'blocks'.TimeEvents.Always;
  final parameter Real t_minScaled = .'blocks'.least(tableID), t_maxScaled = .'blocks'.most(tableID);
  final parameter Real t_min(unit="s") = t_minScaled*timeScale, t_max(unit="s") = t_maxScaled*timeScale;
  .'blocks'.Output y[nout];
protected
  parameter .'blocks'.InTime tableID = .'blocks'.InTime(
    tableName, file, table, startTime/timeScale, columns, smoothness, extrapolation, shiftTime/timeScale, nHeaderLines);
equation
  y = {offset[min(k, end)] + .'blocks'.valueInTime(tableID, k, time/timeScale) for k in 1:nout};
end CombiTimeTable;

block CombiTable1Ds
  extends .'blocks'.Table1D;
  final parameter Integer nout = size(columns, 1);
  .'blocks'.Input u;
  .'blocks'.Output y[nout];
equation
  y = {.'blocks'.value1D(tableID, k, u) for k in 1:nout};
end CombiTable1Ds;

block CombiTable1Dv
  extends .'blocks'.Table1D;
  final parameter Integer n = size(columns, 1);
  .'blocks'.Input u[n];
  .'blocks'.Output y[n];
equation
  y = {.'blocks'.value1D(tableID, k, u[k]) for k in 1:n};
end CombiTable1Dv;

block CombiTable2Ds
  extends .'blocks'.Table2D;
  .'blocks'.Input u1, u2;
  .'blocks'.Output y;
equation
  y = .'blocks'.value2D(tableID, u1, u2);
end CombiTable2Ds;

block CombiTable2Dv
  extends .'blocks'.Table2D;
  parameter Integer n = 1;
  .'blocks'.Input u1[n], u2[n];
  .'blocks'.Output y[n];
equation
  y = {.'blocks'.value2D(tableID, u1[k], u2[k]) for k in 1:n};
end CombiTable2Dv;

// The table of the friction components, from version 4.1 on.
class ExternalCombiTable1D
  extends ExternalObject;
  function constructor
    input String tableName, fileName; input Real table[:, :]; input Integer columns[:], smoothness, extrapolation = 2;
    input Boolean verboseRead = true; input String delimiter = ","; input Integer nHeaderLines = 0;
    output .'blocks'.Curves made =
      .'blocks'.Curves(tableName, fileName, table, columns, smoothness, extrapolation, nHeaderLines);
  end constructor;
end ExternalCombiTable1D;

function getTable1DValue
  input .'blocks'.Curves tableID; input Integer icol; input Real u;
  output Real y = .'blocks'.value1D(tableID, icol, u);
end getTable1DValue;

package 'blocks'
  connector Input = input Real;
  connector Output = output Real;
  type Smoothness = enumeration(LinearSegments, ContinuousDerivative, ConstantSegments,
    MonotoneContinuousDerivative1, MonotoneContinuousDerivative2, ModifiedContinuousDerivative);
  type Extrapolation = enumeration(HoldLastPoint, LastTwoPoints, Periodic, NoExtrapolation);
  type TimeEvents = enumeration(Always, AtDiscontinuities, NoTimeEvents);

  partial block Table
    parameter Boolean tableOnFile = false, verboseRead = true, verboseExtrapolation = false;
    parameter Real table[:, :] = fill(0.0, 0, 2);
    parameter String tableName = "NoName", fileName = "NoName", delimiter = ",";
    parameter Integer nHeaderLines = 0;
    parameter Smoothness smoothness = Smoothness.LinearSegments;
    parameter Extrapolation extrapolation = Extrapolation.LastTwoPoints;
  protected
    parameter String file = if tableOnFile then fileName else "NoName";
  end Table;

  partial block Table1D
    extends Table;
    parameter Integer columns[:] = 2:size(table, 2);
    final parameter Real u_min = least(tableID), u_max = most(tableID);
  protected
    parameter Curves tableID = Curves(tableName, file, table, columns, smoothness, extrapolation, nHeaderLines);
  end Table1D;

  partial block Table2D
    extends Table;
    final parameter Real u_min[2] = least2D(tableID), u_max[2] = most2D(tableID);
  protected
    parameter Surface tableID = Surface(tableName, file, table, smoothness, extrapolation, nHeaderLines);
  end Table2D;

  class Curves
    extends ExternalObject;
    function constructor
      input String name, file; input Real table[:, :]; input Integer columns[:], smoothness, extrapolation, header;
      output Curves made;
    external made = ModelicaStandardTables_CombiTable1D_init3(
      file, name, table, 0, 0, columns, 0, smoothness, extrapolation, false, ",", header);
    end constructor;
  end Curves;

  class InTime
    extends ExternalObject;
    function constructor
      input String name, file; input Real table[:, :], start; input Integer columns[:], smoothness, extrapolation;
      input Real shift; input Integer header;
      output InTime made;
    external made = ModelicaStandardTables_CombiTimeTable_init3(
      file, name, table, 0, 0, start, columns, 0, smoothness, extrapolation, shift, 1, false, ",", header);
    end constructor;
  end InTime;

  class Surface
    extends ExternalObject;
    function constructor
      input String name, file; input Real table[:, :]; input Integer smoothness, extrapolation, header;
      output Surface made;
    external made = ModelicaStandardTables_CombiTable2D_init3(
      file, name, table, 0, 0, smoothness, extrapolation, false, ",", header);
    end constructor;
  end Surface;

  function value1D input Curves table; input Integer column; input Real u; output Real y;
  external y = ModelicaStandardTables_CombiTable1D_getValue(table, column, u); end value1D;
  function valueInTime input InTime table; input Integer column; input Real t; output Real y;
  external y = ModelicaStandardTables_CombiTimeTable_getValue(table, column, t); end valueInTime;
  function value2D input Surface table; input Real u1, u2; output Real y;
  external y = ModelicaStandardTables_CombiTable2D_getValue(table, u1, u2); end value2D;
  function least input Curves table; output Real u;
  external u = ModelicaStandardTables_CombiTable1D_minimumAbscissa(table); end least;
  function most input Curves table; output Real u;
  external u = ModelicaStandardTables_CombiTable1D_maximumAbscissa(table); end most;
  function least2D input Surface table; output Real u[2];
  external ModelicaStandardTables_CombiTable2D_minimumAbscissa(table, u); end least2D;
  function most2D input Surface table; output Real u[2];
  external ModelicaStandardTables_CombiTable2D_maximumAbscissa(table, u); end most2D;
end 'blocks';

// What stands for Modelica.Utilities where the library is not installed: the functions that readers of files use.
package Utilities
  package Files
    function loadResource input String uri; output String fileReference;
    external fileReference = ModelicaInternal_fullPathName(uri); end loadResource;
    function fullPathName input String name; output String fullName = loadResource(name); end fullPathName;
    function exist input String name; output Boolean result = kind(name) > 1; end exist;
    function kind input String name; output Integer result; external result = ModelicaInternal_stat(name); end kind;
  end Files;

  package Streams
    function print input String string = "", fileName = ""; end print;
    function error input String string; end error;
    function close input String fileName; end close;
    function countLines input String fileName; output Integer numberOfLines;
    external numberOfLines = ModelicaInternal_countLines(fileName); end countLines;
    function readLine input String fileName; input Integer lineNumber; output String string; output Boolean endOfFile;
    external string = ModelicaInternal_readLine(fileName, lineNumber, endOfFile); end readLine;
    function readMatrixSize input String fileName, matrixName; output Integer dim[2];
    external ModelicaIO_readMatrixSizes(fileName, matrixName, dim); end readMatrixSize;
    function readRealMatrix
      input String fileName, matrixName; input Integer nrow, ncol; input Boolean verboseRead = true;
      output Real matrix[nrow, ncol];
    external ModelicaIO_readRealMatrix(fileName, matrixName, matrix, nrow, ncol); end readRealMatrix;
  end Streams;

  package Strings
    function length input String string; output Integer result;
    external result = ModelicaStrings_length(string); end length;
    function substring input String string; input Integer startIndex, endIndex; output String result;
    external result = ModelicaStrings_substring(string, startIndex, endIndex); end substring;
    function compare input String string1, string2; input Boolean caseSensitive = true; output Integer result;
    external result = ModelicaStrings_compare(string1, string2, caseSensitive); end compare;
    function isEqual input String string1, string2; input Boolean caseSensitive = true;
      output Boolean identical = compare(string1, string2, caseSensitive) == 2; end isEqual;
    function isEmpty input String string; output Boolean result = Advanced.skipWhiteSpace(string) > length(string);
    end isEmpty;
    function find
      input String string, searchString; input Integer startIndex = 1; input Boolean caseSensitive = true;
      output Integer index = 0;
    algorithm
      for k in startIndex:length(string) - length(searchString) + 1 loop
        if isEqual(substring(string, k, k + length(searchString) - 1), searchString, caseSensitive) then
          index := k;
          return;
        end if;
      end for;
    end find;
    function scanReal
      input String string; input Integer startIndex = 1; input Boolean unsigned = false; input String message = "";
      output Real number; output Integer nextIndex;
    algorithm
      (nextIndex, number) := Advanced.scanReal(string, startIndex, unsigned);
      assert(nextIndex > startIndex, "There is no number at " + String(startIndex) + " in '" + string + "'. " + message);
    end scanReal;

    package Advanced
      function skipWhiteSpace input String string; input Integer startIndex = 1; output Integer nextIndex;
      external nextIndex = ModelicaStrings_skipWhiteSpace(string, startIndex); end skipWhiteSpace;
      function scanReal input String string; input Integer startIndex = 1; input Boolean unsigned = false;
        output Integer nextIndex; output Real number;
      external ModelicaStrings_scanReal(string, startIndex, unsigned, nextIndex, number); end scanReal;
      function scanInteger input String string; input Integer startIndex = 1; input Boolean unsigned = false;
        output Integer nextIndex, number;
      external ModelicaStrings_scanInteger(string, startIndex, unsigned, nextIndex, number); end scanInteger;
    end Advanced;
  end Strings;
end Utilities;
