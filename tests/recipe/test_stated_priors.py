"""Ranges, fixed values, semidefinite covariances, and EnsembleKalmanProcesses.jl's files."""

from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, X, Y, fit, seeded, write
from scipy import stats

import torchrace
from torchrace import InputError

EKP = ROOT.parent / "shared" / "problems" / "ekp"


def draws(**prior):
    data = {"observations": [1], "noise_sd": 1}
    built = torchrace.load_problem(model={"kind": "external"}, prior=prior, data=data).prior
    named = built.layout.split(built.to_physical(built.sample(20_000, seeded())))
    return {name: values.numpy() for name, values in named.items()}


def follows(values, law):
    return stats.kstest(values, law.cdf).pvalue > 1e-3


def test_ranges_are_drawn_evenly():
    rate = {"lower": 1e-6, "upper": 10, "distribution": "loguniform"}
    drawn = draws(parameters={"share": {"lower": -1, "upper": 5}, "rate": rate, "g": {"value": 9}})
    assert follows(drawn["share"], stats.uniform(-1, 6))
    assert follows(drawn["rate"], stats.loguniform(1e-6, 10))
    assert (drawn["g"] == 9).all()


def test_a_fit_at_its_bound_converges_there_and_says_so():
    ranges = {"a": {"lower": -5, "upper": 5}, "b": {"lower": 0, "upper": 1.9}}
    result = fit(prior={"parameters": ranges})
    assert result.converged
    assert result.parameters["b"] == pytest.approx(1.9, abs=0.02)
    assert result.parameters["a"] == pytest.approx(np.mean(Y - 1.9 * X), abs=0.02)
    assert "at_bound" in result.flags


@pytest.mark.parametrize("method", ["auto", "etki", "uki"])
def test_a_fixed_value_reaches_the_model_as_it_is(method):
    prior = {"parameters": {"a": {"value": 1.0}, "b": {"mean": 0, "sd": 3}}}
    result = fit(prior=prior, calibrate={"method": method})
    assert result.parameters["a"] == 1
    assert result.parameters["b"] == pytest.approx(X @ (Y - 1) / (X @ X), abs=0.02)


def test_a_semidefinite_covariance_keeps_the_fit_on_its_line():
    a, b = fit(prior={"mean": [0, 0], "covariance": [[1, 2], [2, 4]]}).parameters["u"]
    assert b == pytest.approx(2 * a, abs=1e-9)
    assert a == pytest.approx(1, abs=0.02)


def ekp(prior, constraint="no_constraint()"):
    return write(
        "ekp.toml", f"[rate]\nprior = '{prior}'\nconstraint = '{constraint}'\n[g]\nvalue=1"
    )


def test_ekp_constraints_map_as_in_julia():
    normal = "Parameterized(Normal(0.5, 0.3))"
    law = stats.norm(0.5, 0.3)
    assert follows(np.log(draws(ekp_file=ekp(normal, "bounded_below(2)"))["rate"] - 2), law)
    assert follows(np.log(2 - draws(ekp_file=ekp(normal, "bounded_above(2)"))["rate"]), law)
    both = draws(ekp_file=ekp(normal, "bounded(1, 3)"))["rate"]
    assert follows(np.log((both - 1) / (3 - both)), law)
    rate = draws(ekp_file=ekp("constrained_gaussian(rate, 2, 1, 0, Inf; repeats = 3)"))["rate"]
    assert (rate.shape[1], rate.mean(), rate.std()) == pytest.approx((3, 2, 1), abs=0.03)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ("Parameterized(Gamma(2, 3))", "Gamma"),
        ("Samples([1.0 2.0; 3.0 4.0])", "Samples"),
        ('open("made", "w").close()', "not understood"),
    ],
)
def test_other_ekp_priors_are_refused_by_name_and_never_run(prior, message):
    with pytest.raises(InputError, match=f"ekp.toml: rate: .*{message}"):
        draws(ekp_file=ekp(prior))
    assert not Path("made").exists()


@pytest.mark.skipif(not EKP.is_dir(), reason="no public problems")
def test_the_files_of_ekp_itself():
    drawn = draws(ekp_file=EKP / "priors.toml")
    assert (drawn["amplitude"].mean(), drawn["amplitude"].std()) == pytest.approx((2, 1), abs=0.03)
    assert follows(drawn["vert_shift"], stats.norm(0, 5))
    for file, name in [("bad_param", "uq_param_baddist"), ("uq_test_parameters", "Samples")]:
        with pytest.raises(InputError, match=name):
            draws(ekp_file=EKP / f"{file}.toml")
