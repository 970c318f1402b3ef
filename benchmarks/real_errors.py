"""Errors as real data have them: `python real_errors.py [DATA_SETS] [NAME...]`.

Each family is fitted to many data sets. For each it prints how often the 95 % intervals hold the
truth, their width over the estimates' real scatter, how many fits draw no warning, and how many of
all intervals are both trusted and wrong. A name that begins with "wrongly" misdescribes its data.
"""

import logging
import sys

import numpy as np
import torch
from scipy.signal import lfilter

import torchrace
from torchrace.datafiles.labelled import Axis, Labelled

TRUTH = {"top": 3.0, "half": 2.0, "floor": 0.5}
PRIOR = {name: {"mean": 2, "sd": 2, "lower": 0} for name in TRUTH}
FAMILIES = {}


def family(function):
    FAMILIES[function.__name__] = function
    return function


def saturating(doses):
    return lambda p: p["floor"] + p["top"] * doses / (p["half"] + doses)


def curve(count, *series):
    doses = np.linspace(0, 12, count)
    model = saturating(np.multiply.outer(doses, np.ones(series)))
    return model, model(TRUTH)


def persistent(rng, correlation, *shape):
    """Along the first axis, with unit variance."""
    white = rng.normal(size=(shape[0] + 500, *shape[1:]))
    return lfilter([(1 - correlation**2) ** 0.5], [1, -correlation], white, axis=0)[500:]


def smooth(rng, places, length):
    """A Gaussian process of unit variance at `[n, space]` places, from random waves."""
    waves = rng.normal(size=(places.shape[-1], 200)) / length
    return np.cos(places @ waves + rng.uniform(0, 2 * np.pi, 200)).sum(-1) / 10


def estimated(observations, **keys):
    return {"observations": observations, "noise_sd": "estimate", **keys}


@family
def independent_given(rng):
    model, clean = curve(30)
    return model, {"observations": clean + rng.normal(0, 0.1, 30), "noise_sd": 0.1}


@family
def independent_estimated(rng):
    model, clean = curve(100)
    return model, estimated(clean + rng.normal(0, 0.1, 100))


@family
def three_sound_groups(rng):
    model, clean = curve(20)
    sds = {"a": 0.05, "b": 0.1, "c": 0.2}
    groups = {
        k: {"observations": clean + rng.normal(0, sd, 20), "noise_sd": sd} for k, sd in sds.items()
    }
    groups["c"]["validate"] = True
    return lambda p: dict.fromkeys(sds, model(p)), {"groups": groups}


@family
def ten_years_in_two_groups(rng):
    """Both groups have the same slow errors, which only their joint samples show."""
    model, clean = curve(40)
    years = persistent(rng, 0.8, 40, 11).T
    noises = {name: 0.1 * years + rng.normal(0, 0.03, (11, 40)) for name in "ab"}
    groups = {k: {"observations": clean + v[0], "noise_samples": v[1:]} for k, v in noises.items()}
    return lambda p: dict.fromkeys("ab", model(p)), {"groups": groups}


@family
def samples_beside_an_instrument(rng):
    model, clean = curve(60)
    years = 0.1 * persistent(rng, 0.9, 60, 16).T
    seen = clean + years[0] + rng.normal(0, 0.2, 60)
    return model, {"observations": seen, "noise_samples": years[1:], "noise_sd": 0.2}


@family
def many_samples(rng):
    model, clean = curve(12)
    noise = 0.1 * persistent(rng, 0.95, 12, 301).T
    return model, {"observations": clean + noise[0], "noise_samples": noise[1:]}


@family
def record_with_gaps_and_a_slow_part(rng):
    model, clean = curve(6)
    record = clean + rng.normal(size=(6000, 6)) + 0.4 * persistent(rng, 0.98, 6000, 1)
    record[rng.random(record.shape) < 0.2] = np.nan
    return model, {"series": record}


@family
def smooth_error_at_uneven_doses(rng):
    doses = 12 * rng.random(80) ** 2
    model = saturating(doses)
    seen = model(TRUTH) + 0.1 * smooth(rng, doses[:, None], 0.7) + rng.normal(0, 0.04, 80)
    labelled = Labelled(seen, (Axis("dose", doses),))
    return model, {"observations": labelled, "noise_sd": 0.04, "model_error": "estimate"}


@family
def model_error_of_a_given_size(rng):
    model, clean = curve(100)
    seen = clean + 0.1 * persistent(rng, 0.85, 100) + rng.normal(0, 0.05, 100)
    return model, {"observations": seen, "noise_sd": 0.05, "model_error": 0.1}


@family
def model_error_beside_uneven_noise(rng):
    model, clean = curve(120)
    sd = 10 ** rng.uniform(-2.5, 0, 120)
    seen = clean + 0.1 * persistent(rng, 0.6, 120) + rng.normal(0, sd)
    return model, {"observations": seen, "noise_sd": sd, "model_error": "estimate"}


@family
def no_model_error_after_all(rng):
    model, clean = curve(60)
    seen = clean + rng.normal(0, 0.1, 60)
    return model, {"observations": seen, "noise_sd": 0.1, "model_error": "estimate"}


@family
def blotches_on_a_map(rng):
    model, clean = curve(60, 50)
    places = np.moveaxis(np.indices((60, 50)), 0, -1)
    return model, estimated(clean + 0.1 * smooth(rng, places, 4) + rng.normal(0, 0.1, (60, 50)))


@family
def long_persistent_series(rng):
    model, clean = curve(5000)
    return model, estimated(clean + 0.2 * persistent(rng, 0.97, 5000))


@family
def noise_that_grows(rng):
    model, clean = curve(80)
    return model, estimated(clean * (1 + rng.normal(0, 0.05, 80)))


@family
def heavy_tails_of_unknown_size(rng):
    model, clean = curve(80)
    return model, estimated(clean + 0.05 * rng.standard_t(2, 80), distribution="student")


@family
def small_counts(rng):
    model, clean = curve(150)
    return model, {"observations": rng.poisson(clean), "distribution": "poisson"}


@family
def saturated_sensor_of_unknown_noise(rng):
    model, clean = curve(80)
    seen = clean + rng.normal(0, 0.2, 80)
    return model, estimated(np.where(seen < 2.8, seen, np.nan), lower=2.8)


@family
def lognormal_below_a_limit(rng):
    model, clean = curve(60)
    seen = clean * rng.lognormal(0, 0.2, 60)
    data = {"observations": np.where(seen > 1.5, seen, np.nan), "upper": 1.5, "noise_sd": 0.2}
    return model, data | {"distribution": "lognormal"}


@family
def only_ranges(rng):
    model, clean = curve(60)
    bins = np.floor((clean + rng.normal(0, 0.2, 60)) / 0.4)
    return model, {"lower": 0.4 * bins, "upper": 0.4 * (bins + 1), "noise_sd": 0.2}


@family
def wrongly_independent(rng):
    model, clean = curve(100)
    return model, {"observations": clean + 0.1 * persistent(rng, 0.7, 100), "noise_sd": 0.1}


@family
def wrongly_small_noise(rng):
    model, clean = curve(30)
    return model, {"observations": clean + rng.normal(0, 0.2, 30), "noise_sd": 0.1}


@family
def wrongly_unbiased_group(rng):
    model, clean = curve(40)
    seen = {k: clean + bias + rng.normal(0, 0.1, 40) for k, bias in (("a", 0), ("b", 0.1))}
    groups = {name: {"observations": values, "noise_sd": 0.1} for name, values in seen.items()}
    return lambda p: dict.fromkeys("ab", model(p)), {"groups": groups}


@family
def wrongly_long_record(rng):
    model, clean = curve(6)
    return model, {"series": clean + 0.3 * persistent(rng, 0.99, 400, 6)}


def fitted(name, seed):
    model, data = FAMILIES[name](np.random.default_rng(seed))
    return torchrace.calibrate(model=model, prior={"parameters": PRIOR}, data=data, out=False)


def scores(name, count):
    """The shares of intervals that hold, of fits that are trusted, and of both gone wrong."""
    results = [fitted(name, seed) for seed in range(count)]
    ends = np.array([list(result.posterior.interval().values()) for result in results])
    truth = np.array(list(TRUTH.values()))
    held = (ends[..., 0] < truth) & (truth < ends[..., 1])
    errors = np.array([list(result.parameters.values()) for result in results]) - truth
    sds = np.array([list(result.posterior.sd.values()) for result in results])
    trusted = np.array([not result.warnings for result in results])
    return {
        "hold": held.mean(),
        "width": (np.median(sds, 0) / np.sqrt(np.square(errors).mean(0))).mean(),
        "trusted": trusted.mean(),
        "trusted and wrong": (trusted[:, None] & ~held).mean(),
        "runs": np.mean([result.total_runs for result in results]),
    }


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    torch.set_num_threads(1)
    data_sets = int(sys.argv[1]) if sys.argv[1:] else 60
    for chosen in sys.argv[2:] or FAMILIES:
        figures = ", ".join(
            f"{key} {value:.2f}" for key, value in scores(chosen, data_sets).items()
        )
        print(f"{chosen}: {figures}", flush=True)
