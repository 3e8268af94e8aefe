"""Predictions and smoothing against CTSM's stored output, and against calculations that share no code with ours."""

import numpy as np
import pandas as pd
import published
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import casgrey as cg
from casgrey.estimation.record import record_of

A, C = np.array([[-0.5, 0.3], [0.4, -0.9]]), np.array([[0.0, 1.0], [1.0, 1.0]])
S, X0 = np.array([[0.04, 0.01], [0.01, 0.09]]), np.array([1.0, -1.0])


def with_std(names):
    return [*names, *(f"{name}.std" for name in names)]


def linear_case(sigmas, P0):
    m = cg.Model("linear")
    u, x = m.input("u"), [m.state(name, start, fixed=True) for name, start in zip("ab", X0, strict=True)]
    for i in range(2):
        m.der(x[i], A[i, 0] * x[0] + A[i, 1] * x[1] + (i == 0) * u, diffusion=sigmas[i])
    m.output("y1", x[1], variance=S[0, 0])
    m.output("y2", x[0] + x[1], variance=S[1, 1])
    m.covariance("y1", "y2", S[0, 1])
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(14, 3)), columns=["u", "y1", "y2"]).assign(t=rng.uniform(0.2, 1, 14).cumsum())
    frame.loc[[2, 7, 8], "y1"] = frame.loc[[0, 7, 13], "y2"] = np.nan
    return cg.fit(m, frame, cg.EKF(initial_covariance=P0)), frame


def conditioned(frame, sigmas, P0, latest):
    """The joint Gaussian of all states and readings, conditioned for each row k on the rows up to latest(k)."""
    n, means, joint = len(frame), [X0], np.zeros((2 * len(frame), 2 * len(frame)))
    joint[:2, :2] = P0 * np.eye(2)
    for k, h in enumerate(np.diff(frame.t)):
        block = expm(h * np.block([[-A, np.diag(np.square(sigmas))], [np.zeros((2, 2)), A.T]]))
        Phi, old, new = block[2:, 2:].T, slice(2 * k, 2 * k + 2), slice(2 * k + 2, 2 * k + 4)
        means.append(Phi @ means[-1] + np.linalg.solve(A, Phi - np.eye(2))[:, 0] * frame.u[k])
        joint[new] = Phi @ joint[old]
        joint[:, new] = joint[new].T
        joint[new, new] = Phi @ joint[old, old] @ Phi.T + Phi @ block[:2, 2:]
    mean, y, rows = np.concatenate(means), frame[["y1", "y2"]].to_numpy().ravel(), []
    for k in range(n):
        used = ~np.isnan(y) & (np.arange(2 * n) // 2 <= latest(k))
        H, here = np.kron(np.eye(n), C)[used], slice(2 * k, 2 * k + 2)
        gain = joint @ H.T @ np.linalg.inv(H @ joint @ H.T + np.kron(np.eye(n), S)[used][:, used])
        x, P = (mean + gain @ (y[used] - H @ mean))[here], (joint - gain @ H @ joint)[here, here]
        rows.append([*x, *C @ x, *P.diagonal(), *(C @ P @ C.T).diagonal()])
    return np.hsplit(np.array(rows), 2)


@pytest.mark.parametrize(("sigmas", "P0"), [((0.5, 0.3), 0.2), ((0.5, 0), 0), ((0, 0), 3), ((0, 0), 0)])
def test_every_horizon_and_the_smoother_equal_gaussian_conditioning(sigmas, P0):
    fit, frame = linear_case(sigmas, P0)
    cases = [(fit.predict(steps=s), lambda k, s=s: k - s, s > 0) for s in (0, 1, 2, 5, 13, 99)]
    cases += [(fit.predict(steps=None), lambda k: -1, True), (fit.smooth(), lambda k: np.inf, False)]
    for ours, latest, noisy in cases:
        means, variances = conditioned(frame, sigmas, P0, latest)
        variances[:, 2:] += noisy * S.diagonal()
        assert_allclose(ours[with_std(["a", "b", "y1", "y2"])], np.hstack([means, np.sqrt(variances)]), atol=1e-9)
        assert_allclose(ours.index, frame.t)


@pytest.mark.parametrize(("rate", "scheme"), [(2.0, "explicit"), (400.0, "stiff")])
def test_nonlinear_smoother_equals_rauch_tung_striebel_by_scipy(rate, scheme):
    m = cg.Model("lagged")
    x, z = m.state("x", 1, fixed=True), m.state("z", 1, fixed=True)
    m.der(x, 1 - x**3, diffusion=0.4)
    m.der(z, rate * (x - z), diffusion=0.1)
    m.output("y", z + 0.2 * z**2, variance=0.01)
    frame = cg.simulate(m, pd.DataFrame({"t": 0.1 * np.arange(12)}), noise=True, seed=1)[["y"]].reset_index()
    fit = cg.fit(m, frame, cg.EKF(initial_covariance=0.05))
    assert record_of(fit).problem.runs[0].scheme == scheme

    def slopes(t, w):
        J, P, Phi = np.array([[-3 * w[0] ** 2, 0], [rate, -rate]]), w[2:6].reshape(2, 2), w[6:].reshape(2, 2)
        return [1 - w[0] ** 3, rate * (w[0] - w[1]), *(J @ P + P @ J.T + np.diag([0.16, 0.01])).flat, *(J @ Phi).flat]

    mean, P, steps = np.ones(2), 0.05 * np.eye(2), []
    for y in frame.y:
        H = np.array([0, 1 + 0.4 * mean[1]])
        K = P @ H / (H @ P @ H + 0.01)
        filtered = mean + K * (y - mean[1] - 0.2 * mean[1] ** 2), P - np.outer(K, H @ P)
        w = solve_ivp(slopes, (0, 0.1), [*filtered[0], *filtered[1].flat, 1, 0, 0, 1], rtol=1e-7, atol=1e-10).y[:, -1]
        mean, P = w[:2], w[2:6].reshape(2, 2)
        steps.append((*filtered, mean, P, w[6:].reshape(2, 2)))
    smoothed = [steps[-1][:2]]
    for xf, Pf, xp, Pp, Phi in steps[-2::-1]:
        G = Pf @ Phi.T @ np.linalg.inv(Pp)
        smoothed.insert(0, (xf + G @ (smoothed[0][0] - xp), Pf + G @ (smoothed[0][1] - Pp) @ G.T))
    ours = fit.smooth()
    assert_allclose(ours[with_std("xz")], [[*x, *np.sqrt(P.diagonal())] for x, P in smoothed], rtol=3e-3)
    assert_allclose(ours.iloc[-1], fit.predict(steps=0).iloc[-1], rtol=1e-12)
    assert np.abs(ours["x"] - fit.predict(steps=0)["x"]).max() > 0.02


def stored(path):
    return pd.read_csv(path, sep=";", header=None).to_numpy()[:, 1:]


def test_wall_predictions_match_ctsm(cases):
    model, data, method = published.ctsm_wall(cases)
    theirs = stored(cases / "ctsm_wall/CTSM_Heat_Xp.csv")
    ours = cg.fit(model, data, method).predict()
    assert_allclose(ours[["T1", "T2", "q", "q.std"]], theirs[:, [0, 1, 4, 5]], atol=5e-4)
    # The diffusions are all but zero, so the states' deviations can be compared only at CTSM's own values.
    values = {"G1": 103.94, "G2": 49.32, "H1": 0.96509, "H2": 2.0215, "H3": 0.50929, "S": 0.01033}
    start = {name: (value, 0, None) for name, value in (values | {"s1": 7.3779e-8, "s2": 2.6951e-9}).items()}
    start = {name: start[name] for name in ("G1", "G2", "H1", "H2", "H3", "s1", "s2", "S")}
    model = published.wall(start, {"T1": (theirs[0, 0], None, None), "T2": (theirs[0, 1], None, None)}, fixed=True)
    ours = cg.fit(model, data, method, free=[]).predict()
    assert_allclose(ours[["T1.std", "T2.std", "q.std"]], theirs[:, [2, 3, 5]], rtol=1e-4)


def test_bioreactor_prediction_filter_and_smoother_match_ctsm(cases):
    _, data, method = published.ctsm_bioreactor(cases)
    theirs = {
        kind: stored(cases / f"ctsm_bioreactor/BioReactorCTSM{kind}.csv") for kind in ("Pred", "Filter", "Smooth")
    }
    noise = (9.6704e-28, 1.7471e-6, 1.0903e-8), (7.5248e-3, 1.0636e-3, 1.1388e-2)
    fit = cg.fit(
        published.fed_batch(1.0022, 3.1629e-2, *noise, theirs["Pred"][0, :3]), data, method, free=["mumax", "K1"]
    )
    for kind, ours in (("Pred", fit.predict()), ("Filter", fit.predict(steps=0)), ("Smooth", fit.smooth())):
        assert_allclose(ours[list("XSV")], theirs[kind][:, :3], atol=2e-4)
        assert_allclose(ours[["S.std", "V.std"]], theirs[kind][:, 4:6], rtol=0.01)
        # X has no noise of its own, and at first gains next to none from S.
        assert_allclose(ours["X.std"], theirs[kind][:, 3], rtol=0.02, atol=5e-10)
    assert_allclose(fit.predict()[with_std(["yX", "yS", "yV"])], theirs["Pred"][:, 6:], atol=2e-4)


@pytest.mark.parametrize("method", [cg.OE(degree=1, elements=1), cg.ML()])
def test_without_process_noise_every_horizon_is_the_fits_own_simulation(room, log, method):
    frame = log(room(0), 60)
    fit = cg.fit(room(0), frame, method)
    free = fit.predict(steps=None)
    for other in (fit.predict(), fit.predict(steps=7), fit.predict(frame), fit.predict(frame.drop(columns="y"))):
        pd.testing.assert_frame_equal(other, free, check_flags=False)
    squares = np.mean((frame.y.to_numpy() - free["y"]) ** 2)
    assert squares == pytest.approx(fit.cost / 60 if isinstance(method, cg.OE) else fit.params["S"], rel=1e-4)
    assert_allclose(free["y.std"], np.sqrt(squares), rtol=1e-4)
    assert_allclose(fit.smooth()[with_std("T")], free[with_std("T")])
    assert not free["T.std"].any()


def test_pem_predicts_by_its_gain_across_missing_readings_and_rows(room, log):
    frame = log(room(), 120).drop(index=[50, 51])
    frame.loc[20, "y"] = np.nan
    fit = cg.fit(room(), frame, "pem")
    R, C, start, K = fit.params[["R", "C", "T.start", "T.gain[y]"]]
    phi, x, expected = np.exp(-1 / (R * C)), start, []
    for row in frame.reindex(range(120)).assign(Ta=lambda f: f.Ta.ffill(), P=lambda f: f.P.ffill()).itertuples():
        expected.append(x)
        x = phi * x + (1 - phi) * (row.Ta + R * row.P) + K * np.nan_to_num(row.y - x)
    one = fit.predict()
    assert_allclose(one["y"], np.take(expected, frame.index))
    variance = np.nanmean((frame.y.to_numpy() - one["y"]) ** 2)
    assert_allclose(one["y.std"][[10, 21]] ** 2, [variance, variance * (1 + K**2)])
    assert fit.predict(steps=3)["y.std"][15] ** 2 == pytest.approx(variance * (1 + K**2 + (phi * K) ** 2))
    assert fit.predict(steps=None)["y.std"].iloc[-1] ** 2 == pytest.approx(variance * (1 + K**2 / (1 - phi**2)))
    assert fit.predict(log(room(start=30), 50, 1))["T"].iloc[0] == pytest.approx(30, abs=1)
    with pytest.raises(cg.DataError, match="samples 1 apart"):
        fit.predict(log(room(), 50, 1).iloc[::2])


def test_amle_predicts_by_the_filter_and_smooths_by_its_splines(room, log):
    frame = log(room(), 60)
    fit = cg.fit(room(fixed=True), frame, "amle", fixed={"S": 0.04})
    same = cg.fit(room(fixed=True), frame, "ekf", fixed=fit.values)
    assert_allclose(fit.predict(steps=2), same.predict(steps=2))
    exact_start = cg.fit(room(fixed=True), frame, cg.EKF(initial_covariance=0), fixed=fit.values)
    assert_allclose(fit.smooth().iloc[8:], exact_start.smooth().iloc[8:], atol=2e-3)


def test_a_model_without_states():
    m = cg.Model("line")
    m.output("y", m.parameter("a", 1) * m.input("u"))
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"t": range(30), "u": rng.normal(size=30)}).assign(y=lambda f: 2 * f.u + rng.normal(size=30))
    for method in ("ml", "ekf"):
        fit = cg.fit(m, frame, method)
        for result in (fit.predict(steps=3), fit.smooth(), fit.predict(frame.assign(y=0.0))):
            assert_allclose(result["y"], frame.u * (frame.u @ frame.y) / (frame.u @ frame.u), rtol=1e-5)
        assert_allclose(fit.validate().residuals.pow(2).mean(), 1, rtol=1e-4)


@pytest.mark.parametrize("steps", [-1, 1.5, "2", True])
def test_bad_steps(room, log, steps):
    with pytest.raises(cg.ModelError, match="steps must be a whole number"):
        cg.fit(room(), log(room(), 20), free=[]).predict(steps=steps)


@pytest.mark.parametrize("reading, mean", [(lambda x: x, 3.0), (lambda x: x, 20.0), (lambda x: 3.0**x, 0.0)])
def test_the_band_of_a_log_normal_reading_of_a_very_uncertain_state(reading, mean):
    m, rng = cg.Model("level"), np.random.default_rng(0)
    x = m.state("x", mean, fixed=True)
    m.der(x, (mean - x) / 2, diffusion=2.0)  # which settles at a deviation of 2
    m.output("y", reading(x), variance=0.01, distribution="lognormal")
    fit = cg.fit(m, pd.DataFrame({"time": np.arange(30.0), "y": reading(mean)}), "ekf")
    band = fit.predict(steps=None)[["y.lower", "y.upper"]].iloc[-1]
    draws = reading(rng.normal(mean, 2, 10**6)).clip(0) * rng.lognormal(0, 0.1, 10**6)
    assert_allclose(band, np.quantile(draws, [0.025, 0.975]), rtol=0.03)
