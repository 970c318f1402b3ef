"""Estimated noise that persists or grows, against the covariance that made it."""

import error_bars
import numpy as np
import pytest
from helpers import fit, warned

T = np.linspace(0, 1, 600)
DESIGN = np.stack([np.ones_like(T), T], 1)
PERSISTING = 0.8 ** np.abs(np.subtract.outer(np.arange(600), np.arange(600)))
SIZES = 1 + 20 * T
COVARIANCES = {
    "persist": PERSISTING,
    "grow": np.diag(SIZES**2),
    "persist from one observation to the next (correlation 0.": PERSISTING * SIZES * SIZES[:, None],
    "over 2 places": np.kron(PERSISTING[:300, :300], np.eye(2)),
}


def fitted(covariance, seed, missing=slice(0), **options):
    noise = 0.02 * np.linalg.cholesky(covariance) @ np.random.default_rng(seed).normal(size=600)
    observations = DESIGN @ [1, 20] + noise
    observations[missing] = np.nan
    data = {"observations": observations, "noise_sd": "estimate"}
    return fit(
        lambda u: DESIGN @ u, prior={"mean": [0, 0], "sd": 50}, data=data, out=False, **options
    )


def exact_sd(covariance, kept=slice(None)):
    solver = np.linalg.pinv(DESIGN[kept])
    return 0.02 * np.sqrt(np.diag(solver @ covariance[kept][:, kept] @ solver.T))


@pytest.mark.parametrize("words", COVARIANCES)
def test_the_widths_are_those_of_the_true_covariance_and_the_summary_says_why(words):
    results = [fitted(COVARIANCES[words], seed) for seed in range(5)]
    widths = np.mean([result.posterior.sd["u"] for result in results], 0)
    assert widths == pytest.approx(exact_sd(COVARIANCES[words]), rel=0.2)
    assert all(result.posterior.reliable and words in str(result) for result in results)


def test_gaps_and_sampling_keep_them():
    gaps = np.random.default_rng(0).random(600) < 0.4
    linear, sampled = (
        fitted(PERSISTING, 0, gaps, uncertainty=way) for way in ("linear", "sampled")
    )
    assert linear.posterior.sd["u"] == pytest.approx(exact_sd(PERSISTING, ~gaps), rel=0.3)
    assert sampled.posterior.sd["u"] == pytest.approx(linear.posterior.sd["u"], rel=0.1)


def test_independent_errors_keep_their_width():
    widths = np.mean([fitted(np.eye(600), seed).posterior.sd["u"] for seed in range(20)], 0)
    assert widths == pytest.approx(exact_sd(np.eye(600)), rel=0.04)


def test_a_wave_that_the_model_lacks_does_not_pass_for_noise():
    data = {"observations": DESIGN @ [1, 20] + np.sin(40 * T), "noise_sd": "estimate"}
    result = fit(lambda u: DESIGN @ u, prior={"mean": [0, 0], "sd": 50}, data=data, out=False)
    assert (result.posterior.reliable, warned(result, "residuals are alike")) == (False, True)


@pytest.mark.slow
@pytest.mark.parametrize(("correlation", "growth"), [(0.9, 0), (0, 1)])
def test_the_intervals_cover(correlation, growth):
    held = [error_bars.series(seed, 300, correlation, growth)[0] for seed in range(300)]
    assert 0.9 < np.mean(held) < 0.98


def test_a_series_too_short_to_allow_for_it_draws_a_warning():
    short = np.arange(600) >= 36
    assert warned(fitted(0.9 ** np.abs(np.subtract.outer(T, T) * 599), 0, short), "too short")
