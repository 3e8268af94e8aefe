"""FMUs of our own, compiled from plant.c, and the same room as equations."""

import subprocess
import sys
import zipfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import casgrey as cg
from casgrey.numerics import compiler

STATES = '<Unknown index="3"/><Unknown index="4"/>'
PARAMETER = 'causality="parameter" variability="fixed"'
# Each variable's name, value reference and type, what FMI 2 says of the variable, and what it says of its type.
VARIABLES = [
    ("T", 0, "Real", "", 'unit="degC"'),
    ("Ts", 1, "Real", 'initial="exact"', 'start="17"'),
    ("der(T)", 2, "Real", "", 'derivative="{T}"'),
    ("der(Ts)", 3, "Real", "", 'derivative="{Ts}"'),
    ("Ta", 4, "Real", 'causality="input"', 'start="0"'),
    ("Ph", 5, "Real", 'causality="input"', 'start="0"'),
    ("y", 6, "Real", 'causality="output"', ""),
    ("loss", 7, "Real", "", ""),
    ("R", 8, "Real", f'{PARAMETER} description="Resistance"', 'start="2" min="0" unit="K/kW"'),
    ("C", 9, "Real", PARAMETER, 'start="5" min="0" max="1.7976931348623157e308"'),
    ("tau", 10, "Real", PARAMETER, 'start="0.5" min="0"'),
    ("P", 11, "Real", PARAMETER, 'start="15"'),
    ("T0", 12, "Real", PARAMETER, 'start="18"'),
    ("opening", 13, "Real", PARAMETER, 'start="1e9"'),
    ("limit", 14, "Real", PARAMETER, 'start="1e9"'),
    ("gain", 15, "Real", PARAMETER, 'start="1"'),
    ("RC", 16, "Real", 'causality="calculatedParameter" variability="fixed"', ""),
    ("n", 30, "Integer", PARAMETER, 'start="1" min="0" max="9"'),
    ("thermostat", 31, "Boolean", PARAMETER, 'start="false"'),
    ("on", 32, "Boolean", 'variability="discrete"', ""),
    ("fault", 33, "String", PARAMETER, 'start=""'),
]
ARRAYS = """<UInt64 name="size" valueReference="34" causality="structuralParameter" start="2" max="8"/>
<Float64 name="weights" valueReference="18" causality="parameter" start="1 1"><Dimension valueReference="34"/></Float64>
<Float64 name="total" valueReference="19"/><Float64 name="time" valueReference="99" causality="independent"/>"""


def description(version, cosimulation, more):
    interfaces = f'<ModelExchange modelIdentifier="Plant"/><CoSimulation modelIdentifier="Plant" {cosimulation}/>'
    if version == 2:
        form = '<ScalarVariable name="{}" valueReference="{}" {about}><{} {typed}/></ScalarVariable>'
        head, places = 'guid="plant" numberOfEventIndicators="1"', {"T": 1, "Ts": 2}
        structure, extra = f"<Derivatives>{STATES}</Derivatives>", ""
    else:
        form = '<{2} name="{0}" valueReference="{1}" {about} {typed}/>'
        head, places, extra = 'instantiationToken="plant"', {"T": 0, "Ts": 1}, ARRAYS
        structure = "".join(f'<ContinuousStateDerivative valueReference="{k}"/>' for k in (2, 3))
        structure += '<EventIndicator valueReference="7"/>'
    types = {"Real": "Float64", "Integer": "Int32"} if version == 3 else {}
    variables = "\n".join(
        form.format(name, reference, types.get(kind, kind), about=about, typed=typed.format(**places))
        for name, reference, kind, about, typed in [*VARIABLES, *more]
    )
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="{version}.0" modelName="Plant" {head}>{interfaces}
<ModelVariables>{variables}{extra}</ModelVariables><ModelStructure>{structure}</ModelStructure></fmiModelDescription>"""


class Factory:
    def __init__(self, folder):
        self.folder = folder
        self.library = cache(self._library)

    def compile(self, name, *arguments):
        subprocess.run(
            [*compiler.command(), "-shared", "-fPIC", "-w", "-o", self.folder / name, *arguments], check=True
        )
        return self.folder / name

    def _library(self, version, *flags):
        """The functions of FMI that plant.c leaves out do nothing."""
        from fmpy import fmi2, fmi3

        kinds = (fmi2.FMU2Model, fmi2.FMU2Slave) if version == 2 else (fmi3.FMU3Model, fmi3.FMU3Slave)
        names = {name for kind in kinds for name in dir(kind) if name.startswith(f"fmi{version}")}
        rest = self.folder / "rest.c"
        rest.write_text("".join(f"__attribute__((weak)) int {name}() {{ return 0; }}\n" for name in names))
        source = Path(__file__).with_name("plant.c")
        return self.compile("plant.so", f"-DVERSION={version}", source, rest, *flags).read_bytes()

    def entries(self, version=2, cosimulation='canHandleVariableCommunicationStepSize="true"', more=(), flags=()):
        import fmpy

        platform = fmpy.platform if version == 2 else fmpy.platform_tuple
        return {
            "modelDescription.xml": description(version, cosimulation, more),
            f"binaries/{platform}/Plant{fmpy.sharedLibraryExtension}": self.library(version, *flags),
        }

    def pack(self, entries, path=None):
        path = path or self.folder / f"{len(list(self.folder.iterdir()))}" / "Plant.fmu"
        path.parent.mkdir(exist_ok=True)
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as packed:
            for name, content in entries.items():
                packed.writestr(name, content)
        return path


@pytest.fixture(scope="session")
def factory(tmp_path_factory):
    pytest.importorskip("fmpy")
    if compiler.command() is None or sys.platform == "win32":
        pytest.skip("needs a C compiler and POSIX, to build an FMU")
    return Factory(tmp_path_factory.mktemp("fmus"))


@pytest.fixture(scope="session")
def files(factory):
    """By the version of FMI."""
    return {version: factory.pack(factory.entries(version)) for version in (2, 3)}


@pytest.fixture(scope="session")
def plant(files):
    return cg.load_model(files[2])


@pytest.fixture(scope="session")
def equations():
    def build(thermostat=False, **reading):
        m = cg.Model("Plant")
        Ta, Ph = m.input("Ta"), m.input("Ph")
        R, C, tau = (m.parameter(name, value, min=0) for name, value in (("R", 2), ("C", 5), ("tau", 0.5)))
        P, T0, opening = (m.parameter(name, value) for name, value in (("P", 15), ("T0", 18), ("opening", 1e9)))
        T, Ts, on = m.state("T", T0), m.state("Ts", 17, fixed=True), 0
        if thermostat:
            on = m.discrete("on", 1)
            m.when(T > 21, {on: 0})
            m.when(T < 19, {on: 1})
            m.when(m.time >= opening, {T: T - 2})
        m.der(T, (Ph + P * on - m.variable("loss", (T - Ta) / R)) / C)
        m.der(Ts, (T - Ts) / tau)
        m.output("y", Ts, **reading)
        return m

    return build


@pytest.fixture(scope="session")
def inputs():
    t = np.arange(24) / 2
    return pd.DataFrame({"time": t, "Ta": 5 + 3 * np.sin(t / 2), "Ph": 12.0 * (t % 6 < 3)})


@pytest.fixture(scope="session")
def log(equations, inputs):
    """Simulated, with R = 2.4 and C = 4."""
    frame = cg.simulate(equations(), inputs, {"R": 2.4, "C": 4, "y.variance": 0.03**2}, noise=True, seed=1)
    return inputs.assign(y=frame.y.to_numpy())


@pytest.fixture(scope="session")
def fitted(plant, log):
    return cg.fit(plant, log, free=["R", "C"])


@pytest.fixture(scope="session")
def reference(equations, log):
    return cg.fit(equations(), log, free=["R", "C"])
