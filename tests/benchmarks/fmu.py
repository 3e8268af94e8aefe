"""Fit models of ours twice: from their Modelica source, and as FMUs that OpenModelica exports. The data are simulated.

    python tests/benchmarks/fmu.py [FOLDER]

It needs `omc` on the path, with gcc and CMake. The FMUs are kept in FOLDER, and those that are there already are used.
The exit status is 1 if a fit does not converge, or if two estimates differ by more than 0.1 %.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import casgrey as cg
from casgrey.importers.fmu import process

MODELS = Path(__file__).parents[2] / "models"
THERMOSTAT = """
model Thermostat
  parameter Real R(min=0) = 2;
  parameter Real C(min=0) = 5;
  parameter Real T0 = 18;
  input Real Ta;
  Real T(start=T0, fixed=true);
  Real sensor(start=17, fixed=true);
  Boolean on(start=true, fixed=true);
  output Real y = sensor;
equation
  when T > 21 then on = false; elsewhen T < 19 then on = true; end when;
  C*der(T) = (if on then 15 else 0) - (T - Ta)/R;
  0.3*der(sensor) = T - sensor;
end Thermostat;
"""


def cases(folder):
    """Each model's file, its inputs, its true values, its outputs' noise, and what to estimate besides those values."""
    t, rng = np.arange(300) / 2, np.random.default_rng(0)
    weather = {"time": t, "Ta": 5 + 4 * np.sin(t / 3.8), "Ps": np.maximum(0.3 * np.sin(t / 3.8), 0)}
    room = weather | {"Ph": 5.0 * np.repeat(rng.integers(0, 2, 30), 10)}
    truth = {"air.C": 2, "wall.C": 6, "inside.R": 0.6, "outside.R": 4, "Aw": 3}
    yield MODELS / "HeatedRoom.mo", room, truth, {"yTi": 0.05}, ["S"]

    t = np.linspace(0, 3.8, 100)
    feed, noise = {"time": t, "F": 0.2051 * np.exp(0.80322 * t)}, {"yX": 0.1, "yS": 0.03, "yV": 0.1}
    yield MODELS / "FedBatch.mo", feed, {"mumax": 1, "K1": 0.03}, noise, ["rX", "rS", "rV"]

    (folder / "Thermostat.mo").write_text(THERMOSTAT)
    cold = {"time": np.arange(200) / 10, "Ta": 5 + 4 * np.sin(np.arange(200) / 38)}
    yield folder / "Thermostat.mo", cold, {"R": 2.2, "C": 4.5, "T0": 17.5}, {"y": 0.05}, []


def exported(source, folder):
    if not (fmu := folder / f"{source.stem}.fmu").exists():
        (folder / "empty").mkdir(exist_ok=True)  # as its library, or else OpenModelica looks for one on the network
        (folder / "export.mos").write_text(
            f'setCompiler("gcc"); setCXXCompiler("g++"); loadFile("{source.as_posix()}", uses=false);\n'
            f'buildModelFMU({source.stem}, version="2.0", fmuType="me_cs", platforms={{"static"}}); getErrorString();\n'
        )
        environment = os.environ | {"OPENMODELICALIBRARY": str(folder / "empty")}
        done = subprocess.run(["omc", "export.mos"], cwd=folder, env=environment, capture_output=True, text=True)
        if not fmu.exists():
            sys.exit(done.stdout + done.stderr)
    return fmu


def cpu_seconds():
    """With those of the FMU's process, which count once it has ended."""
    process.close_all()
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def timed(model, *arguments, **options):
    began = cpu_seconds()
    return cg.fit(model, *arguments, **options), cpu_seconds() - began


def main(folder):
    rows, rng = [], np.random.default_rng(1)
    for source, inputs, truth, noise, variances in cases(folder):
        written, fmu, data = cg.load_model(source), exported(source, folder), pd.DataFrame(inputs)
        clean = cg.simulate(written, data, truth)
        for name, std in noise.items():
            data[name] = clean[name].to_numpy() + std * rng.standard_normal(len(data))
        for method, interface in (("oe", "ModelExchange"), ("ml", "ModelExchange"), ("oe", "CoSimulation")):
            if (source.stem, interface) == ("Thermostat", "CoSimulation"):
                continue  # OpenModelica's puts events off to the end of a step, so this would take very long
            ours, seconds = timed(written, data, method, free=[*truth, *variances * (method == "ml")])
            names = [name for name in ours.params.index if name in truth or name.endswith(".start")]
            theirs, fmu_seconds = timed(cg.load_model(fmu, interface), data, method, free=names)
            rows.append(
                {
                    "model": source.stem,
                    "method": method,
                    "interface": interface,
                    "parameters": len(names),
                    "converged": ours.converged and theirs.converged,
                    "estimates %": 100 * (theirs.params / ours.params - 1)[names].abs().max(),
                    "errors %": 100 * (theirs.stderr / ours.stderr - 1)[names].abs().max(),
                    "seconds": seconds,
                    "FMU seconds": fmu_seconds,
                    "warnings": " ".join(warning.kind for warning in theirs.warnings),
                }
            )
    table = pd.DataFrame(rows)
    print(table.to_string(index=False, float_format="{:.2g}".format))
    return int(not (table.converged & (table["estimates %"] <= 0.1)).all())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(main(Path(sys.argv[1] if len(sys.argv) > 1 else scratch).resolve()))
