model RadiatorLoop "A pump drives water from a heated vessel through a radiator, all from IBPSA"
  package Water = IBPSA.Media.Water;
  import Modelica.Fluid.Types.Dynamics;
  input Real power(unit="W"), flowRate(unit="kg/s"), TRoom(unit="K");
  output Real TSupply(unit="K") = vessel.T, TReturn(unit="K") = radiator.vol[radiator.nEle].T;

  IBPSA.Fluid.MixingVolumes.MixingVolume vessel(
    redeclare package Medium = Water, V=0.02, m_flow_nominal=0.05, nPorts=3, energyDynamics=Dynamics.FixedInitial);
  IBPSA.Fluid.Movers.Preconfigured.FlowControlled_m_flow pump(
    redeclare package Medium = Water, m_flow_nominal=0.05, dp_nominal=5000, use_riseTime=false,
    addPowerToMedium=false, energyDynamics=Dynamics.SteadyState, m_flow_in=flowRate);
  IBPSA.Fluid.HeatExchangers.Radiators.RadiatorEN442_2 radiator(
    redeclare package Medium = Water, nEle=3, Q_flow_nominal=2000, T_a_nominal=343.15, T_b_nominal=333.15, n=1.24,
    dp_nominal=5000, energyDynamics=Dynamics.FixedInitial);
  IBPSA.Fluid.Sources.Boundary_pT expansion(redeclare package Medium = Water, nPorts=1);
  Modelica.Thermal.HeatTransfer.Sources.PrescribedHeatFlow heater(Q_flow=power);
  Modelica.Thermal.HeatTransfer.Sources.PrescribedTemperature room(T=TRoom);
equation
  connect(heater.port, vessel.heatPort);
  connect(vessel.ports[1], pump.port_a);
  connect(pump.port_b, radiator.port_a);
  connect(radiator.port_b, vessel.ports[2]);
  connect(expansion.ports[1], vessel.ports[3]);
  connect(radiator.heatPortCon, room.port);
  connect(radiator.heatPortRad, room.port);
end RadiatorLoop;
