import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torchrace
from torchrace.report import densities

ANYWHERE = densities.Curve(np.zeros(2), np.ones(2))


@pytest.mark.parametrize("law", [stats.uniform(2, 3), stats.norm(1, 2), stats.lognorm(0.5)])
def test_a_priors_curve_is_its_density(law):
    curve = densities.of_prior(law.ppf(stats.norm.cdf(densities.SCORES)), ANYWHERE)
    density = law.pdf(curve.places)
    assert curve.heights == pytest.approx(density / density.max(), abs=0.002)


@pytest.mark.parametrize("law", [stats.uniform(2, 3), stats.norm(1, 2), stats.expon()])
def test_the_curve_of_draws_is_near_their_density_up_to_a_bound(law):
    curve = densities.of_draws(law.rvs(20_000, random_state=0))
    density = law.pdf(curve.places)
    assert curve.heights == pytest.approx(density / density.max(), abs=0.1)


def test_two_narrow_peaks_stay_apart():
    draws = np.random.default_rng(0).normal([-1, 1], 0.05, (10_000, 2)).ravel()
    curve = densities.of_draws(draws)
    assert curve.heights[np.abs(curve.places) < 0.75].max() < 0.01


@pytest.mark.slow
def test_axes_carry_the_labels_of_the_data():
    stations, slopes = ["Arles", "Lyon", "Sète", "$x^$"], np.array([1.0, 2, 3, 4])
    design = np.linspace(0, 2, 12)[:, None]
    result = torchrace.calibrate(
        runs={"parameters": design, "outputs": pd.DataFrame(design * slopes, columns=stations)},
        prior={"parameters": {"u": {"lower": 0, "upper": 2}}},
        data={"observations": pd.Series(slopes, stations), "noise_sd": 0.1},
        out=False,
    )
    figures = result.plot()
    for name in ("fit", "table_range", "sensitivity"):
        figures[name].savefig("figure.png")
        ticks = [
            [tick.get_text() for tick in axes.get_xticklabels()] for axes in figures[name].axes
        ]
        assert stations in ticks, name
