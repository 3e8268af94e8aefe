"""Each way of reading, against SciPy's densities around a decay whose solution is known. The data is simulated."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import casgrey as cg

TIMES = np.linspace(0.25, 5, 20)
MEAN = 40 * np.exp(-0.6 * TIMES)
KINDS = ["normal", "lognormal", "student", "laplace", "poisson", "negative_binomial"]


def decay(kind="normal", prior=None, **options):
    m = cg.Model("Decay")
    x = m.state("x", 40, min=0)
    m.der(x, -m.parameter("k", 0.6, min=0, prior=prior) * x)
    m.output("y", x, distribution=kind, **options)
    return m


def law(kind, mean, spread):
    return {
        "normal": lambda: stats.norm(mean, spread**0.5),
        "lognormal": lambda: stats.lognorm(spread**0.5, scale=mean),
        "student": lambda: stats.t(4, mean, (spread / 2) ** 0.5),
        "laplace": lambda: stats.laplace(mean, (spread / 2) ** 0.5),
        "poisson": lambda: stats.poisson(mean),
        "negative_binomial": lambda: stats.nbinom(1 / spread, 1 / (1 + spread * mean)),
    }[kind]()


def density(known, y):
    return known.logpmf(y) if hasattr(known.dist, "pmf") else known.logpdf(y)


def spread_of(kind, value=0.2):
    return {} if kind == "poisson" else {"y.dispersion" if kind == "negative_binomial" else "y.variance": value}


def drawn(kind, seed=1):
    return law(kind, MEAN, 0.2).rvs(random_state=seed)


def table(y, times=TIMES, **columns):
    return cg.Data(pd.DataFrame({"time": times, "y": y, **columns}), t0=0, repeated="keep")


def censored(y, low, high):
    return table([f"<{low}" if value < low else f">{high}" if value > high else repr(float(value)) for value in y])


@pytest.mark.parametrize("kind", KINDS)
def test_the_fit_is_scipys_maximum(kind, tmp_path):
    y = drawn(kind)

    def cost(logs):
        start, k, spread = np.exp(logs)
        return -density(law(kind, start * np.exp(-k * TIMES), spread), y).sum()

    assert cg.loglik(decay(kind), table(y), "ml", spread_of(kind)) == pytest.approx(
        -cost(np.log([40, 0.6, 0.2])), abs=2e-3
    )
    best = optimize.minimize(cost, np.log([40, 0.6, 0.2]), method="Nelder-Mead", options={"xatol": 1e-5, "fatol": 1e-6})
    fit = cg.fit(decay(kind), table(y))
    assert fit.converged
    assert fit.loglik == pytest.approx(-best.fun, abs=0.02 if kind == "laplace" else 2e-3)
    assert fit.params["k"] == pytest.approx(np.exp(best.x[1]), abs=0.1 * fit.stderr["k"])

    fit.save(tmp_path / "fit.json")
    again = cg.load_fit(tmp_path / "fit.json")
    bands, mean = again.predict(), fit.params["x.start"] * np.exp(-fit.params["k"] * TIMES)
    if kind != "normal":
        known = law(kind, mean, fit.params.get(next(iter(spread_of(kind)), ""), 0))
        assert bands["y.upper"].to_numpy() == pytest.approx(known.ppf(0.975), rel=2e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_simulated_readings_follow_the_distribution(kind):
    times = np.linspace(0, 1, 2000)
    y = cg.simulate(decay(kind), pd.DataFrame({"time": times}), spread_of(kind), noise=True, seed=2)["y"].to_numpy()
    known, counts = law(kind, 40 * np.exp(-0.6 * times), 0.2), kind in KINDS[-2:]
    share = np.random.default_rng(0).random(len(y))
    assert stats.kstest(share * known.cdf(y) + (1 - share) * known.cdf(y - counts), "uniform").pvalue > 0.01


@pytest.mark.parametrize(
    ("kind", "method"), [*((kind, "ml") for kind in KINDS[:4]), ("normal", "ekf"), ("lognormal", "ukf")]
)
def test_a_censored_reading_counts_with_its_tail(kind, method):
    y, known = drawn(kind), law(kind, MEAN, 0.2)
    expected = np.select([y < 4, y > 28], [known.logcdf(4), known.logsf(28)], known.logpdf(y)).sum()
    assert (y < 4).any()
    assert (y > 28).any()
    assert cg.loglik(decay(kind), censored(y, 4, 28), method, spread_of(kind)) == pytest.approx(expected, abs=2e-3)


def test_censored_readings_survive_saving_and_the_bootstrap(tmp_path):
    fit = cg.fit(decay("lognormal"), censored(drawn("lognormal"), 4, 100))
    fit.save(tmp_path / "fit.json")
    again = cg.load_fit(tmp_path / "fit.json")
    assert again.refit(again.data).loglik == pytest.approx(fit.loglik, abs=1e-4)
    assert 0.5 < cg.bootstrap(again, 30, seed=0).stderr["k"] / fit.stderr["k"] < 2


@pytest.mark.parametrize("method", ["ml", "ekf"])
def test_means_over_uneven_intervals(method):
    y, seen = drawn("normal"), np.arange(20) % 3 != 1
    edges = np.append(0, TIMES[seen])
    means = -np.diff(40 * np.exp(-0.6 * edges)) / 0.6 / np.diff(edges)
    found = cg.loglik(decay(average=True), table(np.where(seen, y, np.nan)), method, {"y.variance": 9})
    assert found == pytest.approx(stats.norm(means, 3).logpdf(y[seen]).sum(), abs=2e-3)


def test_means_of_a_random_walk_have_their_covariance():
    m = cg.Model("Walk")
    x = m.state("x", 0, fixed=True)
    m.der(x, 0, diffusion=0.7)
    m.output("y", x, variance=0.01, average=True)
    k, y = np.arange(6), np.random.default_rng(0).normal(size=6)
    covariance = 0.49 * (np.minimum.outer(k, k) + 1 / 2 - np.eye(6) / 6) + 0.01 * np.eye(6)
    found = cg.loglik(m, table(y, k + 1.0), cg.EKF(initial_covariance=0))
    assert found == pytest.approx(stats.multivariate_normal(cov=covariance).logpdf(y), abs=2e-3)


@pytest.mark.parametrize("method", ["ml", "ekf"])
def test_replicates_with_their_own_error_bars(method):
    m = cg.Model("Decay")
    x = m.state("x", 40)
    m.der(x, -m.parameter("k", 0.6) * x)
    m.output("y", x, variance=m.input("bar") ** 2)
    y, bar = np.ravel([drawn("normal", 1), drawn("normal", 2)], "F"), np.tile([0.3, 0.8], 20)
    y[5] = bar[5] = np.nan
    expected = np.nansum(stats.norm(np.repeat(MEAN, 2), bar).logpdf(y))
    assert cg.loglik(m, table(y, np.repeat(TIMES, 2), bar=bar), method) == pytest.approx(expected, abs=2e-3)


def test_a_log_normal_prior_gives_the_peak_of_the_posterior():
    y, prior = drawn("normal"), stats.lognorm(0.02, scale=0.5)
    fit = cg.fit(decay(prior=cg.LogNormal(0.5, 0.02), variance=4), table(y), free=["k"], fixed={"x.start": 40})
    best = optimize.minimize_scalar(
        lambda k: -stats.norm(40 * np.exp(-k * TIMES), 2).logpdf(y).sum() - prior.logpdf(k), (0.5, 0.6)
    )
    assert fit.params["k"] == pytest.approx(best.x, abs=2e-5)


def test_validate_suggests_the_distribution_and_compare_ranks_it():
    times = np.linspace(0, 6, 150)
    data = table(law("lognormal", 40 * np.exp(-0.6 * times), 0.04).rvs(random_state=3), times)
    fits = {kind: cg.fit(decay(kind), data) for kind in KINDS[:2]}
    assert 'distribution="lognormal"' in " ".join(str(fits["normal"].validate()).split())
    assert fits["lognormal"].validate().passed
    assert cg.compare(fits).table["aic"].idxmin() == "lognormal"


@pytest.mark.parametrize("method, advice", [("ml", "would raise log L"), ("oe", "by ML"), ("ekf", "EKF(huber=3)")])
def test_the_advice_on_outliers_is_one_that_can_be_followed(method, advice):
    times = np.linspace(0, 6, 300)
    data = table(40 * np.exp(-0.6 * times) + stats.t(2).rvs(300, random_state=3), times)
    said = " ".join(str(cg.fit(decay(), data, method).validate()).split())
    assert advice in said.partition("noise with outliers")[2]


def test_a_method_says_what_it_approximates_or_cannot_take():
    assert "approximation" in [one.kind for one in cg.fit(decay("poisson"), table(drawn("poisson")), "ekf").warnings]
    for method, kind in [("ekf", "student"), ("oe", "poisson"), ("pem", "laplace"), ("amle", "lognormal")]:
        with pytest.raises(cg.ModelError, match=f"(?s){method.upper()}.*{kind}"):
            cg.fit(decay(kind), table(drawn(kind)), method)


@pytest.mark.parametrize(
    ("kind", "y", "message"),
    [
        ("lognormal", [3, 2, 0, 1], r"above zero, but it is 0 in row 2.*detection limit"),
        ("poisson", [3, 2.5, 0, 1], r"whole numbers.*2\.5 in row 1.*raw counts"),
        ("normal", ["<1"] * 4, "censored throughout, from row 0.*Leave it out"),
    ],
)
def test_bad_readings_are_named(kind, y, message):
    with pytest.raises(cg.DataError, match=message):
        cg.fit(decay(kind), table(y, TIMES[:4]))


def test_replicates_must_share_their_inputs():
    m = cg.Model("Fed")
    m.der(m.state("y", 1), m.parameter("k", 1) * m.input("u"))
    with pytest.raises(cg.DataError, match=r"'u' is 2 in row 2.*split"):
        cg.fit(m, table([1, 2, 2.1, 3], [0, 1, 1, 2], u=[1, 1, 2, 1]))


def test_the_boarding_school(cases):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "boarding_school.py"))
    fit = example["main"]([str(cases / "boarding_school" / "flu.csv")])["negative_binomial"]
    assert fit.params[["beta", "gamma"]].tolist() == pytest.approx([1.74, 0.54], abs=0.05)  # Stan's case study


def test_modelica_declares_the_same(tmp_path):
    (tmp_path / "Decay.mo").write_text(
        """model Decay
          parameter Real k(min=0) = 0.6 annotation(__casgrey(free=true, priorMedian=0.5, priorSigma=0.1));
          Real x(start=40, min=0);
          output Real y = x annotation(__casgrey(distribution="student", dof=3, average=true));
        equation
          der(x) = -k * x;
        end Decay;"""
    )
    models = cg.load_model(tmp_path / "Decay.mo"), decay("student", cg.LogNormal(0.5, 0.1), dof=3, average=True)
    first, second = (cg.fit(model, table(drawn("student"))) for model in models)
    assert first.params["k"] == pytest.approx(second.params["k"], rel=1e-4)
