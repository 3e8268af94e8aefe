"""The part of the Modelica Standard Library that works with no library installed: units, constants, scalar functions,
signal connectors, tables and (empty) icons. The constants are those of the SI of 2019 and of CODATA 2018."""

import math
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

from casgrey.importers.modelica import syntax as s
from casgrey.importers.modelica.operators import REPLACEMENTS
from casgrey.importers.modelica.parsing import parse
from casgrey.importers.modelica.source import BUILT_IN, Source

Reader = Callable[[], s.Definition]

_CONSTANTS = f"""
constant Real e = {math.e}, pi = {math.pi}, D2R = pi/180, R2D = 180/pi, gamma = 0.5772156649015329;
constant Real eps = 1e-15, small = 1e-60, inf = 1e60;
constant Integer Integer_inf = 2147483647;
constant Real c = 299792458, h = 6.62607015e-34, k = 1.380649e-23, q = 1.602176634e-19, N_A = 6.02214076e23;
constant Real g_n = 9.80665, G = 6.6743e-11, T_zero = -273.15, mu_0 = 1.25663706212e-6, mue_0 = mu_0;
constant Real R = k*N_A, F = q*N_A, sigma = 2*pi^5*k^4/(15*h^3*c^2), epsilon_0 = 1/(mu_0*c^2);
"""
# SI value = factor * (value + offset)
_CONVERSIONS = {
    "degC": (1, 273.15),
    "degF": (5 / 9, 459.67),
    "degRk": (5 / 9, 0),
    "deg": (math.pi / 180, 0),
    "rpm": (math.pi / 30, 0),
    "Hz": (2 * math.pi, 0),
    "kmh": (1 / 3.6, 0),
    "day": (86400, 0),
    "hour": (3600, 0),
    "minute": (60, 0),
    "litre": (1e-3, 0),
    "Ah": (3600, 0),
    "Wh": (3600, 0),
    "kWh": (3.6e6, 0),
    "bar": (1e5, 0),
    "gps": (1e-3, 0),
    "cm2": (1e-4, 0),
    "unit1": (1, 0),
}
_ICONS = (
    "BasesPackage Example ExamplesPackage Function FunctionsPackage IconsPackage Information InterfacesPackage "
    "InternalPackage Library Library2 MaterialPropertiesPackage MaterialProperty ObsoleteModel Package Record "
    "RecordsPackage RectangularSensor RotationalSensor RoundSensor SensorsPackage SourcesPackage TranslationalSensor "
    "TypesPackage UnderConstruction UtilitiesPackage VariantsPackage"
)
_BLOCKS = """
connector RealInput = input Real; connector RealOutput = output Real;
connector RealVectorInput = input Real; connector RealVectorOutput = output Real;
connector BooleanInput = input Boolean; connector BooleanOutput = output Boolean;
connector IntegerInput = input Integer; connector IntegerOutput = output Integer;
partial block SO RealOutput y; end SO;
partial block SISO RealInput u; RealOutput y; end SISO;
partial block SI2SO RealInput u1, u2; RealOutput y; end SI2SO;
"""
_TABLES = {
    "Sources": ("TimeTable", "CombiTimeTable"),
    "Tables": ("CombiTable1D", "CombiTable1Ds", "CombiTable1Dv", "CombiTable2D", "CombiTable2Ds", "CombiTable2Dv"),
    "Tables.Internal": ("getTable1DValue", "getTable1DValueNoDer", "getTable1DValueNoDer2"),
    "Types": ("ExternalCombiTable1D",),
}
_TABLE_TYPES = ("Smoothness", "Extrapolation", "TimeEvents")
_SAME_AS = {
    "CombiTable1D": "CombiTable1Dv",
    "CombiTable2D": "CombiTable2Ds",
    "getTable1DValueNoDer": "getTable1DValue",
    "getTable1DValueNoDer2": "getTable1DValue",
}


def _read(text: str) -> s.Definition:
    return parse(Source(BUILT_IN, f"{text};")).classes[0]


def _package(name: str, text: str = "", stored: dict[str, Reader] | None = None) -> Reader:
    def read() -> s.Definition:
        package = _read(f"package {name} {text} end {name}")
        package.stored = stored or {}
        return package

    return read


def _function(name: str, inputs: str, body: str = "") -> Reader:
    return partial(_read, f"function {name} input Real {inputs}; output Real y; algorithm {body} end {name}")


def _types(outside_si: bool) -> dict[str, Reader]:
    found: dict[str, Reader] = {}
    for line in Path(__file__).with_name("units.txt").read_text(encoding="utf-8").splitlines():
        unit, *entries = line.split()
        for entry in entries if unit != "#" else []:
            attributes = {"+": ", min=0", "%": ", min=0, max=1"}.get(entry[-1], "")
            attributes += ", start=288.15, nominal=300" if unit == "K" and attributes else ""
            if entry.startswith("~") == outside_si:
                name = entry.strip("~+%")
                found[name] = partial(_read, f'type {name} = Real(unit="{unit}"{attributes})')
    return found


@cache
def _modelica() -> s.Definition:
    conversions: dict[str, Reader] = {}
    for unit, (factor, offset) in _CONVERSIONS.items():
        conversions[f"from_{unit}"] = _function(f"from_{unit}", "u", f"y := {factor}*(u + {offset});")
        conversions[f"to_{unit}"] = _function(f"to_{unit}", "u", f"y := u/{factor} - {offset};")
    scalar = [name.removeprefix("Modelica.Math.") for name in REPLACEMENTS if name.count(".") == 2]
    functions = {name: _function(name, "u1, u2" if name == "atan2" else "u") for name in scalar}
    si, other = _types(outside_si=False), _types(outside_si=True)
    old_conversions = _package("Conversions", stored=conversions | {"NonSIunits": _package("NonSIunits", stored=other)})
    units = {
        "SI": _package("SI", stored=si),
        "NonSI": _package("NonSI", stored=other),
        "Conversions": _package("Conversions", stored=conversions),
    }
    icons: dict[str, Reader] = {name: partial(_read, f"partial class {name} end {name}") for name in _ICONS.split()}
    blocks = {
        "Interfaces": _package("Interfaces", _BLOCKS),
        "Icons": _package("Icons", "partial block Block end Block;"),
        "Sources": _package("Sources", stored={name: partial(_block, name) for name in _TABLES["Sources"]}),
        "Tables": _package("Tables", stored={name: partial(_block, name) for name in _TABLES["Tables"]}),
        "Types": _package("Types", " ".join(f"type {name} = .'blocks'.{name};" for name in _TABLE_TYPES)),
    }
    contents: dict[str, Reader] = {
        "Units": _package("Units", stored=units),
        "SIunits": _package("SIunits", stored=si | {"Conversions": old_conversions}),
        "Constants": _package("Constants", _CONSTANTS),
        "Math": _package("Math", stored=functions),
        "Icons": _package("Icons", stored=icons),
        "Blocks": _package("Blocks", stored=blocks),
        "Utilities": partial(_block, "Utilities"),
    }
    return _package("Modelica", stored=contents)()


@cache
def _blocks() -> dict[str, s.Definition]:
    text = Path(__file__).with_name("blocks.mo").read_text(encoding="utf-8")
    return {each.name: each for each in parse(Source(BUILT_IN, text)).classes}


def _block(name: str) -> s.Definition:
    return _blocks()[_SAME_AS.get(name, name)]


def rewritten(name: str) -> s.Definition | None:
    """The class of blocks.mo that takes the place of the one with this full name."""
    package, _, block = name.removeprefix("Modelica.Blocks.").rpartition(".")
    return _block(block) if name.startswith("Modelica.Blocks.") and block in _TABLES.get(package, ()) else None


_SERVICES: dict[str, Reader] = {
    "Machine": _package("Machine", _CONSTANTS),
    "ExternalReferences": lambda: _read(
        "package ExternalReferences function loadResource input String uri; output String fileReference; "
        "external fileReference = ModelicaInternal_fullPathName(uri); end loadResource; end ExternalReferences"
    ),
}
PACKAGES: dict[str, Reader] = {
    "'blocks'": lambda: _blocks()["'blocks'"],
    "Modelica": _modelica,
    "ModelicaServices": _package("ModelicaServices", stored=_SERVICES),
}
