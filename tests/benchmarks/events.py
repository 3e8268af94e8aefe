"""How the time of a simulation and of a gradient grows with the number of events. The data are simulated.

The model is a thermostat, read ten times in each cycle. Each figure is the least CPU time of five, after a warm-up.
The exit status is 1 if a thousand events cost over 15 times what a hundred do.
"""

import sys
import time
from pathlib import Path

import numpy as np

import casgrey as cg
from casgrey.estimation.setup import Setup

sys.path.insert(0, str(Path(__file__).parents[1]))
import plants

CYCLE = 5 * np.log(11 / 9.5 * 5.5 / 4)  # of plants.thermostat, with two events in it


def seconds(work):
    times = []
    for k in range(-30, 5):
        began = time.process_time()
        work(k)
        times.append(time.process_time() - began)
    return min(times[-5:])


def measure(model, events):
    t = np.linspace(0, CYCLE * events / 2, 5 * events)
    data = plants.at(t, y=plants.noisy(plants.room_temperature(t, 5, 15, 19.5), 0.01))
    found = {"simulate": seconds(lambda _: cg.simulate(model, data))}
    for method in cg.ML(), cg.EKF():
        setup = Setup.of(model, data, method)
        values = np.nan_to_num(setup.parameters.declared_values, nan=1e-4)
        problem, free = method.problem(setup, values), setup.parameters.declared_free
        found[f"{method} gradient"] = seconds(lambda k, p=problem, v=values, f=free: p.gradient(v * (1 + 1e-9 * k), f))
    return found


def main():
    model = plants.thermostat(diffusion=0.001)
    many, few = (measure(model, events) for events in (1000, 100))
    for name in few:
        ratio = many[name] / few[name]
        print(f"{name:13} 100 events {1e3 * few[name]:6.1f} ms   1,000 {1e3 * many[name]:6.1f} ms   {ratio:.1f}")
    return int(max(many[name] / few[name] for name in few) > 15)


if __name__ == "__main__":
    sys.exit(main())
