model Zone "An office with one south window, as IBPSA's reduced-order zone under a weather file"
  parameter String weatherFile = "modelica://IBPSA/Resources/weatherdata/USA_IL_Chicago-OHare.Intl.AP.725300_TMY3.mos";
  input Real heating(unit="W");
  output Real T(unit="K") = zone.TAir;

  IBPSA.BoundaryConditions.WeatherData.ReaderTMY3 weather(
    filNam=Modelica.Utilities.Files.loadResource(weatherFile), computeWetBulbTemperature=false);
  IBPSA.BoundaryConditions.SolarIrradiation.DirectTiltedSurface direct(til=Modelica.Constants.pi/2, azi=0);
  IBPSA.BoundaryConditions.SolarIrradiation.DiffuseIsotropic diffuse(til=Modelica.Constants.pi/2);
  IBPSA.ThermalZones.ReducedOrder.RC.TwoElements zone(
    redeclare package Medium = IBPSA.Media.Air,
    energyDynamics=Modelica.Fluid.Types.Dynamics.FixedInitial, T_start=291,
    VAir=90, nOrientations=1, hRad=5,
    AWin={5}, ATransparent={4}, RWin=0.12, gWin=0.6, hConWin=3, ratioWinConRad=0.1,
    AExt={30}, nExt=1, RExt={0.002}, RExtRem=0.03, CExt={4e6}, hConExt=3,
    AInt=80, nInt=1, RInt={0.001}, CInt={8e6}, hConInt=2.5,
    solRad={direct.H + diffuse.H},
    extWallRC(thermCapExt(each T(fixed=true))), intWallRC(thermCapInt(each T(fixed=true))));
  Modelica.Thermal.HeatTransfer.Sources.PrescribedTemperature outside;
  Modelica.Thermal.HeatTransfer.Sources.PrescribedHeatFlow heater(Q_flow=heating);
protected
  IBPSA.BoundaryConditions.WeatherData.Bus bus;
equation
  connect(weather.weaBus, bus);
  connect(bus, direct.weaBus);
  connect(bus, diffuse.weaBus);
  connect(bus.TDryBul, outside.T);
  connect(outside.port, zone.extWall);
  connect(outside.port, zone.window);
  connect(heater.port, zone.intGainsConv);
end Zone;
