"""Errors as real data have them, against the covariances and likelihoods that made them."""

import csv

import error_bars
import numpy as np
import pytest
import real_errors
import torch
from helpers import blames, fit
from scipy import optimize, stats

import torchrace
from torchrace.methods.likelihoods import Likelihood

T = np.linspace(0, 1, 300)
DESIGN = np.stack([np.ones_like(T), T], 1)
PERSISTING = 0.8 ** np.abs(np.subtract.outer(np.arange(300), np.arange(300)))
SIZES = 1 + 20 * T
COVARIANCES = {
    "persistent": (PERSISTING, "smooth along"),
    "growing": (np.diag(SIZES**2), "vary in size"),
    "both": (PERSISTING * SIZES * SIZES[:, None], "smooth along their axes and vary"),
    "interleaved": (np.kron(PERSISTING[:150, :150], np.eye(2)), "smooth along"),
}
WIDE = {"mean": [0, 0], "sd": 50}


def line(data, design=DESIGN, **options):
    return fit(lambda u: design @ u, prior=WIDE, data=data, **{"out": False} | options)


def noisy(covariance, seed, count=()):
    normal = np.random.default_rng(seed).normal(size=(*count, len(covariance)))
    return DESIGN @ [1, 20] + 0.02 * normal @ np.linalg.cholesky(covariance).T


def best_sd(covariance, kept=slice(None)):
    precision = DESIGN[kept].T @ np.linalg.solve(covariance[kept][:, kept], DESIGN[kept])
    return 0.02 * np.sqrt(np.diag(np.linalg.inv(precision)))


@pytest.mark.parametrize("name", COVARIANCES)
@pytest.mark.slow
def test_the_widths_are_those_of_the_true_covariance_and_the_summary_says_why(name):
    covariance, words = COVARIANCES[name]
    results = [
        line({"observations": noisy(covariance, s), "noise_sd": "estimate"}) for s in range(4)
    ]
    widths = np.mean([result.posterior.sd["u"] for result in results], 0)
    assert widths == pytest.approx(best_sd(covariance), rel=0.2)
    assert all(result.posterior.reliable and words in str(result) for result in results)


def test_gaps_and_sampling_keep_them():
    gaps = np.random.default_rng(0).random(300) < 0.4
    data = {"observations": np.where(gaps, np.nan, noisy(PERSISTING, 0)), "noise_sd": "estimate"}
    linear, sampled = (line(data, uncertainty=way) for way in ("linear", "sampled"))
    assert linear.posterior.sd["u"] == pytest.approx(best_sd(PERSISTING, ~gaps), rel=0.2)
    assert sampled.posterior.sd["u"] == pytest.approx(linear.posterior.sd["u"], rel=0.15)


def test_independent_errors_keep_their_width():
    each = ({"observations": noisy(np.eye(300), s), "noise_sd": "estimate"} for s in range(20))
    widths = np.median([line(data).posterior.sd["u"] for data in each], 0)
    assert widths == pytest.approx(best_sd(np.eye(300)), rel=0.04)


def test_a_wave_that_the_model_lacks_is_no_noise_unless_it_is_called_model_error():
    data = {"observations": DESIGN @ [1, 20] + np.sin(40 * T), "noise_sd": "estimate"}
    result = line(data)
    assert (result.posterior.reliable, "missing_feature" in result.flags) == (False, True)
    cured = line(data | {"noise_sd": 0.01, "model_error": "estimate"})
    assert not cured.flags
    assert (np.abs(cured.parameters["u"] - [1, 20]) < 2 * cured.posterior.sd["u"]).all()


def test_the_estimate_follows_the_errors_and_a_folder_keeps_it():
    sizes = np.where(np.arange(300) % 3, 1.0, 30.0)
    observations = noisy(np.diag(sizes**2), 1)
    result = line({"observations": observations.reshape(100, 3), "noise_sd": "estimate"}, out="fit")
    weighted = np.linalg.lstsq(DESIGN / sizes[:, None], observations / sizes)[0]
    assert (np.abs(result.parameters["u"] - weighted) < 0.3 * result.posterior.sd["u"]).all()
    again = torchrace.resume(result.folder, settings={"model.function": lambda u: DESIGN @ u})
    assert np.array_equal(again.parameters["u"], result.parameters["u"])
    with (result.folder / "fit.csv").open() as file:
        model = [float(row["model"]) for row in csv.DictReader(file)]
    assert model == pytest.approx(DESIGN @ result.parameters["u"])


def test_few_samples_give_the_scatter_that_the_estimate_really_has():
    errors, sds = [], []
    for seed in range(40):
        first, *samples = noisy(PERSISTING, seed, (16,))
        result = line({"observations": first, "noise_samples": np.array(samples)})
        errors.append((result.parameters["u"] - [1, 20]) / result.posterior.sd["u"])
        sds.append(result.posterior.sd["u"])
    assert 0.75 < np.sqrt(np.mean(np.square(errors))) < 1.25
    assert (np.mean(sds, 0) < 1.6 * best_sd(PERSISTING)).all()


def test_a_record_gives_its_mean_and_the_noise_of_that_mean():
    def record(seed, length):
        return real_errors.persistent(np.random.default_rng(seed), 0.9, length, 2) + np.array(
            [1, 2]
        )

    results = [line({"series": record(seed, 5000)}, np.eye(2)) for seed in range(10)]
    assert results[0].parameters["u"] == pytest.approx(record(0, 5000).mean(0), abs=1e-3)
    widths = np.mean([result.posterior.sd["u"] for result in results])
    assert widths == pytest.approx(np.sqrt(1.9 / 0.1 / 5000), rel=0.2)
    assert "short_record" in line({"series": record(0, 80)}, np.eye(2)).flags


X = np.linspace(0, 3, 40)
RNG = np.random.default_rng(3)
CLEAN = np.exp(1 + 0.5 * X)
SEEN = CLEAN + RNG.normal(size=40)
COUNTS, SPIKED = RNG.poisson(CLEAN), SEEN + 30 * (np.arange(40) % 9 == 4)
SCALED = CLEAN * RNG.lognormal(0, 0.25, 40)
LIMITED = {"observations": np.where(SEEN > 5, SEEN, np.nan), "upper": 5}


def censored(mean, sd):
    return np.where(SEEN > 5, stats.norm.logpdf(SEEN, mean, sd), stats.norm.logcdf(5, mean, sd))


LIKELIHOODS = {
    "poisson": (
        {"observations": COUNTS, "distribution": "poisson"},
        lambda mean, _: stats.poisson.logpmf(COUNTS, mean),
    ),
    "lognormal": (
        {"observations": SCALED, "distribution": "lognormal", "noise_sd": 0.25},
        lambda mean, _: stats.lognorm.logpdf(SCALED, 0.25, scale=mean),
    ),
    "student": (
        {"observations": SPIKED, "distribution": "student", "noise_sd": 1},
        lambda mean, _: stats.t.logpdf(SPIKED, 4, mean),
    ),
    "student of unknown size": (
        {"observations": SPIKED, "distribution": "student", "noise_sd": "estimate"},
        lambda mean, sd: stats.t.logpdf(SPIKED, 4, mean, sd),
    ),
    "limit": (LIMITED | {"noise_sd": 1}, lambda mean, _: censored(mean, 1)),
    "limit under unknown noise": (LIMITED | {"noise_sd": "estimate"}, censored),
    "ranges": (
        {"lower": np.floor(SEEN), "upper": np.floor(SEEN) + 1, "noise_sd": 1},
        lambda mean, _: np.log(np.diff(stats.norm.cdf(np.floor(SEEN) + np.c_[:2], mean), axis=0)),
    ),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_the_fit_is_that_of_scipys_likelihood(name):
    data, log_likelihood = LIKELIHOODS[name]

    def loss(v):
        return v[:2] @ v[:2] / 8 - log_likelihood(np.exp(v[0] + v[1] * X), np.exp(v[2])).sum()

    best = optimize.minimize(loss, [1, 0.5, 0])
    prior = {"mean": [0, 0], "sd": 2}
    result = fit(lambda u: np.exp(u[0] + u[1] * X), prior=prior, data=data, out=False)
    sd = result.posterior.sd["u"]
    assert (np.abs(result.parameters["u"] - best.x[:2]) < 0.25 * sd).all()
    hessian = optimize.approx_fprime(best.x, lambda v: optimize.approx_fprime(v, loss, 1e-4), 1e-4)
    assert sd == pytest.approx(np.sqrt(np.diag(np.linalg.pinv(hessian)))[:2], rel=0.25)
    assert not result.flags


def grouped(groups, **options):
    def model(u):
        return {"a": DESIGN[:150] @ u, "b": (DESIGN[150:] @ u).reshape(50, 3)}

    observations = noisy(np.eye(300), 0)
    parts = {"a": observations[:150], "b": observations[150:].reshape(50, 3)}
    tables = {name: {"noise_sd": 0.02} | own for name, own in groups.items()}
    for name, table in tables.items():
        table["observations"] = parts[name] + table.pop("bias", 0)
    return fit(model, prior=WIDE, data={"groups": tables}, **{"out": False} | options)


def test_a_validation_group_is_predicted_and_not_fitted():
    sound, biased = (grouped({"a": {}, "b": {"validate": True, "bias": b}}) for b in (0, 0.2))
    assert sound.parameters["u"] == pytest.approx(biased.parameters["u"])
    assert (sound.flags, "not_predicted" in biased.flags) == ([], True)
    assert "validation" in str(sound)


def test_replicates_have_the_exact_predictive_distribution():
    gap = np.where(np.arange(150) == 7, np.nan, 0)
    result = grouped({"a": {"bias": gap}, "b": {"validate": True}})
    found, fitted = result.posterior.replicate(4000, 1), np.delete(DESIGN[:150], 7, 0)
    assert (found["a"].shape, found["b"].shape) == ((4000, 150), (4000, 50, 3))
    flat = np.c_[found["a"], found["b"].reshape(4000, -1)]
    leverage = np.einsum("ij,jk,ik->i", DESIGN, np.linalg.inv(fitted.T @ fitted), DESIGN)
    assert flat.mean(0) == pytest.approx(DESIGN @ result.parameters["u"], abs=2e-3)
    assert flat.std(0) == pytest.approx(0.02 * np.sqrt(1 + leverage), rel=0.05)
    assert np.array_equal(found["b"], result.posterior.replicate(4000, 1)["b"])


def test_groups_that_want_different_parameters_are_named_with_the_cure():
    result = grouped({"a": {}, "b": {"bias": 0.04}}, out="fit")
    assert blames(result, "groups_disagree", "`data.groups.b.model_error`")
    with (result.folder / "groups.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["pulls_against_the_rest"] for row in rows] == ["True", "True"]
    assert all(float(row["misfit_before"]) > 100 * float(row["misfit_after"]) for row in rows)


def test_an_observation_that_no_parameters_reach_is_named():
    data = {"observations": [0.3, 0.2, 5.0], "noise_sd": 0.1}
    result = fit(lambda u: np.array([*u, np.tanh(0.01 * u[0])]), data=data, out=False)
    assert blames(result, "misfit_above_noise", "observation 3 (index 2, value 5)")


@pytest.mark.parametrize(("scatter", "warns"), [(0.5, False), (2.5, True)])
def test_the_rmse_is_that_of_a_fresh_run_on_average(scatter, warns):
    design, rng = DESIGN[::60], np.random.default_rng(0)

    def model(u, rng):
        return design @ u + 0.02 * scatter * rng.normal(size=5)

    data = {"observations": noisy(np.eye(300), 0)[::60], "noise_sd": 0.02}
    result = fit(model, prior=WIDE, data=data, out=False)
    fresh = [(model(result.parameters["u"], rng) - data["observations"]) / 0.02 for _ in range(500)]
    assert result.rmse == pytest.approx(np.sqrt(np.square(fresh).mean(1)).mean(), rel=0.25)
    assert ("model_scatters" in result.flags) == warns


@pytest.mark.slow
@pytest.mark.parametrize("name", ["samples_beside_an_instrument", "smooth_error_at_uneven_doses"])
def test_the_intervals_hold_and_are_trusted(name):
    scores = real_errors.scores(name, 100)
    assert 0.88 < scores["hold"] < 0.995
    assert scores["trusted"] > 0.85


@pytest.mark.slow
def test_sound_fits_seldom_draw_a_warning():
    assert real_errors.scores("independent_given", 300)["trusted"] >= 0.95


@pytest.mark.slow
@pytest.mark.parametrize(("correlation", "growth"), [(0.9, 0), (0, 1)])
def test_the_intervals_cover_noise_that_persists_or_grows(correlation, growth):
    held = [error_bars.series(seed, 300, correlation, growth)[0] for seed in range(300)]
    assert 0.9 < np.mean(held) < 0.98


def test_a_limit_that_is_met_by_far_costs_nothing():
    limits = torch.tensor([[-np.inf, 0], [0, np.inf]]).double()
    misfit = torch.tensor([-60.0, 60]).double()
    assert Likelihood(None, limits).deviances(misfit, misfit**0).tolist() == [0, 0]
