"""A building of several zones, by casgrey's EKF and by statsmodels. The data are simulated. Needs the bench extra.

Each of casgrey's fits has a new process and an empty cache, and includes the standard errors, which the peer's leaves
out. Times are CPU seconds. Memory is the peak of the whole process.
"""

import json
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import linalg, optimize

import casgrey as cg

sys.path.insert(0, str(Path(__file__).parents[1]))

import building

MONTH, YEAR = 2880, 35_040


def cpu():
    return time.process_time() + sum(os.times()[2:4])


def ours(zones, path):
    frame, fit, *_ = pd.read_pickle(path), cg.fit, cg.Model, cg.EKF
    began = cpu()
    result = fit(building.model(zones), frame)
    assert result.converged
    return cpu() - began, result.loglik, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def measure(zones, frame, runs):
    results = []
    for _ in range(runs):
        with tempfile.TemporaryDirectory() as folder:
            frame.to_pickle(path := Path(folder, "data.pickle"))
            variables = {**os.environ, "CASGREY_CACHE": folder, "OMP_NUM_THREADS": "1"}
            results.append(
                json.loads(subprocess.check_output([sys.executable, __file__, str(zones), path], env=variables))
            )
    return [statistics.median(column) for column in zip(*results, strict=True)]


def matrices(zones, p):
    """A, B and the diffusions. The states are the zones' air, envelopes and heaters; the inputs Ta, sun and P."""
    Ci, Ce, Ch, Rie, Rea, Rih, Aw = p[:-4].reshape(zones, 7).T
    Rz, si, se, _ = p[-4:]
    air, envelope, heater = np.arange(3 * zones).reshape(3, zones)
    K, B = np.zeros((3 * zones, 3 * zones)), np.zeros((3 * zones, 2 + zones))
    K[air, envelope], K[air, heater], K[air[:-1], air[1:]] = 1 / Rie, 1 / Rih, 1 / Rz
    K += K.T
    K -= np.diag(K.sum(axis=1))
    K[envelope, envelope] -= 1 / Rea
    B[envelope, 0], B[air, 1], B[heater, 2 + air] = 1 / Rea, Aw, 1
    capacities = np.concatenate([Ci, Ce, Ch])[:, None]
    return K / capacities, B / capacities, np.repeat([si, se, 0], zones)


def likelihood(zones, frame, steady):
    """-log L by statsmodels, as a function of the parameters' logarithms.

    Ordinarily the inputs enter as a state intercept. But its filter stops carrying a steady covariance only if nothing
    varies in time. So for the `steady` form, the inputs' response is simulated by modes, and taken off the readings.
    """
    from scipy.signal import lfilter
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    n, h, x0 = 3 * zones, 0.25, np.repeat([20.0, 17, 20], zones)
    u = frame[["Ta", "sun", *(f"P{z}" for z in range(zones))]].to_numpy().T
    y = frame[[f"y{z}" for z in range(zones)]].to_numpy().T
    model = KalmanFilter(zones, n, design=np.eye(zones, n), selection=np.eye(n))
    model.bind(np.array(y, order="F"))

    def cost(z):
        A, B, G = matrices(zones, np.exp(z))
        F = linalg.expm(h * np.block([[-A, np.diag(G**2)], [0 * A, A.T]]))
        Phi, Q = F[n:, n:].T, F[n:, n:].T @ F[:n, n:]
        drive = np.linalg.solve(A, (Phi - np.eye(n)) @ B) @ u
        if steady:
            poles, V = np.linalg.eig(Phi)
            drives = np.linalg.inv(V) @ np.column_stack([x0, drive[:, :-1]])
            modes = np.array([lfilter([1], [1, -pole], one) for pole, one in zip(poles, drives, strict=True)])
            model.endog[:] = y - (V[:zones] @ modes).real
            model._representations.clear()  # which hold copies of the last readings
            model._statespaces.clear()
        else:
            model["state_intercept"] = drive
        model["transition"], model["state_cov"], model["obs_cov"] = Phi, Q, np.exp(z[-1]) * np.eye(zones)
        model.initialize_known(0 * x0 if steady else x0, Q)
        return -model.loglike()

    return cost


def timed(work):
    began = cpu()
    result = work()
    return cpu() - began, result


def beside_statsmodels(zones, frame, seconds):
    start = np.log(1.3 * np.array(list(building.truth(zones).values())))
    print(f"  log L at the start: {cg.loglik(building.model(zones), frame):.4f}")
    for steady in False, True:
        cost = likelihood(zones, frame, steady)
        each = statistics.median(timed(partial(cost, start))[0] for _ in range(15))
        print(
            f"  statsmodels, steady={steady}: {-cost(start):.4f} in {1e3 * each:.1f} ms: {seconds / each:.0f} of those"
        )
        if zones == 4:
            theirs, found = timed(partial(optimize.minimize, cost, start, method="L-BFGS-B", options={"maxcor": 50}))
            print(f"    fit in {theirs:.1f} s, {found.nfev} calls, {-found.fun:.3f}: {theirs / seconds:.1f} times")


def main():
    for zones in 4, 10:
        frame = building.data(zones, MONTH)
        seconds, loglik, memory = measure(zones, frame, 3)
        print(f"{3 * zones} states: {seconds:.2f} s, {memory:.0f} MB, log L {loglik:.3f}", flush=True)
        beside_statsmodels(zones, frame, seconds)
    year, _, memory = measure(zones, building.data(zones, YEAR), 1)
    print(f"a year: {year:.1f} s, {year / seconds:.1f} times the month, {memory:.0f} MB")


if __name__ == "__main__":
    if len(sys.argv) == 3:
        print(json.dumps(ours(int(sys.argv[1]), sys.argv[2])))
    else:
        main()
