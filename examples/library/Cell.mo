model Cell "A battery cell as two RC pairs behind its open-circuit voltage, which is read from a CSV file"
  parameter String ocvFile = "ocv.csv" "State of charge, and volts";
  parameter Real capacity(unit="C") = 5*3600;
  parameter Real R0(unit="Ohm", min=1e-6, max=0.2) = 0.005;
  parameter Real R[2](each unit="Ohm", each min=1e-6, each max=1) = {1e-4, 1e-4};
  parameter Real C[2](each unit="F", each min=0.5, each max=1e4) = {3000, 3000};
  input Real Current(unit="A") "Negative in a discharge";
  output Real Voltage(unit="V") = ocv.y[1] + R0*Current + sum(v);
  Real soc(start=0.89, fixed=true);
  Real v[2](each unit="V", each start=0, each fixed=true);
  Modelica.Blocks.Tables.CombiTable1Ds ocv(tableOnFile=true, fileName=ocvFile, nHeaderLines=1, u=soc);
equation
  capacity*der(soc) = Current;
  C .* der(v) = fill(Current, 2) - v ./ R;
end Cell;
