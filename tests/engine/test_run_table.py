"""A calibration keeps every run that the model has made."""

import numpy as np
import pytest
from helpers import QUIET, Linear, Y, fit, line

import torchrace
from torchrace.engine import executors, table

PRIOR = {"parameters": {"a": {"mean": 1, "sd": 2}, "b": {"mean": 1, "sd": 1, "lower": 0}}}


class Recording:
    def __init__(self, fails=lambda count: False, interrupted_at=None):
        self.seen, self.fails, self.interrupted_at = [], fails, interrupted_at

    def __call__(self, p):
        if len(self.seen) == self.interrupted_at:
            raise KeyboardInterrupt
        self.seen.append([p["a"], p["b"]])
        return np.nan * Y if self.fails(len(self.seen)) else line(p)


def kept(result):
    return np.load(result.folder / "runs.npy")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"batch_size": 3},
        {"method": "etki"},
        {"method": {"name": "lm", "jacobian": "finite-difference"}},
    ],
)
def test_it_has_what_the_model_got_and_gave(options):
    result = fit(model := Recording(), prior=PRIOR, **options)
    runs = kept(result)
    np.testing.assert_array_equal(runs["parameters"], model.seen)
    np.testing.assert_array_equal(runs["outputs"], [line(u) for u in model.seen])
    assert len(runs) == result.total_runs
    assert (runs["round"][0], runs["round"][-1]) == (1, result.rounds)
    assert np.bincount(runs["round"]).max() <= options.get("batch_size", len(runs))


def test_failed_runs_are_marked():
    runs = kept(fit(Recording(lambda count: count in (2, 6)), prior=PRIOR))
    assert np.flatnonzero(runs["failed"]).tolist() == [1, 5]


@pytest.mark.parametrize("moment", [2, 7, 12])
def test_an_interruption_neither_loses_nor_doubles_a_run(moment, monkeypatch):
    monkeypatch.setattr(executors, "SLICE_SECONDS", 0)
    whole = kept(fit(Recording(), prior=PRIOR, method="uki"))
    with pytest.raises(KeyboardInterrupt):
        fit(Recording(interrupted_at=moment), prior=PRIOR, method="uki", out="cut")
    resumed = torchrace.resume("cut", settings={"model.function": Recording()})
    np.testing.assert_array_equal(kept(resumed), whole)


def test_error_bars_that_a_longer_search_outdates_keep_their_runs():
    first = fit(model := Recording(), prior=PRIOR, method="uki", calibrate={"max_iterations": 1})
    settings = {"model.function": model, "calibrate.max_iterations": 3}
    result = torchrace.resume(first.folder, settings=settings)
    np.testing.assert_array_equal(kept(result)["parameters"], model.seen)


@pytest.mark.parametrize("out", ["job", False])
def test_a_campaign_keeps_its_batches_as_rounds(out, monkeypatch):
    monkeypatch.setattr(table, "MEMORY_BYTES", 500)
    data, asked = {"observations": Y, "noise_sd": 0.05}, []
    campaign = torchrace.Campaign.start(prior=PRIOR, data=data, report=QUIET, out=out)
    while batch := campaign.ask():
        campaign.tell(batch, [line(u) for u in batch.values])
        asked += [[batch.number, *u] for u in batch.values]
    runs = campaign.result()._run.folder.runs.read()
    np.testing.assert_array_equal(np.c_[runs["round"], runs["parameters"]], asked)


def test_a_race_keeps_none():
    race = torchrace.race(methods=["uki"], trials=2, **Linear().tables())
    assert not (race.folder / "runs.npy").exists()
