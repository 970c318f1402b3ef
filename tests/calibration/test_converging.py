"""The default call ends at the best fit, whatever model it meets, or says that it did not."""

from pathlib import Path

import cases
import fits
import numpy as np
import public
import pytest
from helpers import X, Y, assert_finds_the_line, blames, fit, line
from scipy.optimize import least_squares

import torchrace

DECAY = 3 * np.exp(-2 * X) + 0.5 + 0.02 * np.random.default_rng(1).normal(size=20)
TABLES = {"prior": {"mean": [1, 1, 0], "sd": 2}, "data": {"observations": DECAY, "noise_sd": 0.02}}
needs_shared = pytest.mark.skipif(not public.PROBLEMS.is_dir(), reason="no shared problems")


def decay(u):
    return u[0] * np.exp(-u[1] * X) + u[2]


def excess(u):
    """The loss over SciPy's least."""

    def residuals(u):
        return np.hstack([(decay(u) - DECAY) / 0.02, (u - [1, 1, 0]) / 2])

    return (residuals(u) ** 2).sum() - 2 * least_squares(residuals, [3, 2, 0.5]).cost


def hidden_noise():
    rng = np.random.default_rng(0)
    return lambda u: decay(u) + 0.01 * rng.normal(size=20)


FORMS = {
    "exact": (lambda: decay, 0.02),
    "printed": (lambda: lambda u: [float(f"{y:.6g}") for y in decay(u)], 0.02),
    "three decimals": (lambda: lambda u: decay(u).round(3), 0.1),
    "float32": (lambda: lambda u: decay(u).astype(np.float32), 0.02),
    "unused seed": (lambda: lambda u, rng: decay(u), 0.02),
    "hidden noise": (hidden_noise, 1),
    "seeded noise": (lambda: lambda u, rng: decay(u) + 0.01 * rng.normal(size=20), 1),
}


@pytest.mark.parametrize("form", FORMS)
def test_it_converges_without_a_warning(form):
    make, tolerance = FORMS[form]
    result = fit(make(), **TABLES)
    assert excess(result.parameters["u"]) < tolerance
    assert (result.converged, result.flags) == (True, [])
    assert result.stopped == ("target" if result.rmse < 1 else "stagnation")


@pytest.mark.parametrize("restarts", [1, 4])
def test_no_point_of_an_exact_model_is_paid_for_twice(restarts):
    seen = []
    result = fit(lambda u: seen.append(u.tobytes()) or decay(u), restarts=restarts, **TABLES)
    assert len(set(seen)) == len(seen) == result.total_runs
    # A far start may end at the other minimum, which has a negative amplitude and a negative rate.
    others = [u for u in result.restarts["u"] if excess(u) >= 0.02]
    assert all((u[:2] < 0).all() for u in others)
    assert len(others) <= restarts // 2
    assert ("restarts_disagree" in result.flags) == bool(others)


@pytest.mark.parametrize("form", ["exact", "hidden noise"])
@pytest.mark.parametrize("restarts", [1, 2])
def test_ask_and_tell_converges_too(form, restarts):
    (make, tolerance), runs = FORMS[form], 0
    options = {"report": {"figures": False}, "calibrate": {"restarts": restarts}}
    model, folder = make(), torchrace.Campaign.start(**TABLES, **options).folder
    while batch := torchrace.Campaign(folder).ask():
        torchrace.Campaign(folder).tell(batch, [model(u) for u in batch.values])
        runs += len(batch.values)
    result = torchrace.Campaign(folder).result()
    assert excess(result.parameters["u"]) < tolerance
    assert (result.posterior.reliable, result.total_runs) == (True, runs)


def test_a_saddle_at_the_start_is_left():
    data = {"observations": 2 * X, "noise_sd": 0.05}
    result = fit(lambda u: u[0] * u[1] * X, data=data, uncertainty="linear")
    assert result.parameters["u"].prod() == pytest.approx(2, rel=0.01)


@pytest.mark.parametrize("method", ["teki", "etki", "uki"])
def test_other_methods_go_past_the_finishing_line_of_a_race(method):
    data = {"observations": Y, "noise_sd": 0.5}
    early, settled = (fit(data=data, method=method, **more) for more in ({"target": 1}, {}))
    assert early.iterations < settled.iterations
    assert (settled.converged, settled.stopped) == (True, "target")


def test_a_rainfall_runoff_model_takes_few_runs():
    result = cases.calibrate(**cases.runoff(11))
    assert (result.converged, result.rmse < 1.1) == (True, True)
    assert result.total_runs <= 100


@pytest.mark.parametrize(
    ("options", "flag", "thing"),
    [
        ({"model": decay, **TABLES, "budget": 12}, "not_converged", "`calibrate.budget`"),
        (
            {"data": {"observations": Y, "noise_sd": 0.01}},
            "misfit_above_noise",
            "`data.model_error`",
        ),
        ({"prior": {"mean": [0, 0], "sd": [3, 0.25]}}, "outside_prior", "u[1] ("),
        (
            {
                "prior": {
                    "parameters": {
                        "a": {"mean": 2, "sd": 0.5, "lower": 1.3},
                        "b": {"mean": 0, "sd": 3},
                    }
                }
            },
            "at_bound",
            "a (lower)",
        ),
        (
            {"model": lambda u: line([u[0], u[1] ** 2]), "restarts": 8},
            "restarts_disagree",
            " of 8 ",
        ),
    ],
)
@pytest.mark.slow
def test_what_is_doubtful_is_said_in_the_result_on_the_console_and_in_the_report(
    options, flag, thing, cli
):
    result = fit(**options)
    assert blames(result, flag, thing)
    assert thing in cli("report", result.folder)
    assert thing in (result.folder / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("method", "key", "small", "large"),
    [
        ("teki", "max_iterations", 2, 6),
        ("auto", "max_iterations", 3, 99),
        ("auto", "budget", 14, 99),
    ],
)
def test_a_lifted_limit_gives_the_run_that_never_had_it(method, key, small, large):
    options = {"model": decay, "method": method, "target": 0, **TABLES}
    first, whole = (fit(calibrate={key: limit}, **options) for limit in (small, large))
    more = torchrace.resume(
        first.folder, settings={"model.function": decay, f"calibrate.{key}": large}
    )
    assert first.iterations < more.iterations == whole.iterations
    assert more.parameters["u"].tolist() == whole.parameters["u"].tolist()
    again = torchrace.resume(first.folder, settings={"model.function": decay})
    assert again.total_runs == more.total_runs >= whole.total_runs


def test_restarts_that_ran_out_at_different_times_all_go_on():
    first = fit(decay, restarts=3, budget=45, **TABLES)
    settings = {"model.function": decay, "calibrate.budget": 900}
    assert max(map(excess, torchrace.resume(first.folder, settings=settings).restarts["u"])) < 0.02


def test_a_campaign_goes_on_with_a_larger_budget():
    campaign = torchrace.Campaign.start(
        **TABLES, calibrate={"budget": 12}, report={"figures": False}
    )
    for settings in ({}, {"calibrate.budget": 200}):
        campaign = torchrace.Campaign(campaign.folder, settings)
        while batch := campaign.ask():
            campaign.tell(batch, [decay(u) for u in batch.values])
        assert campaign.result().converged == bool(settings)


def test_the_command_line_chooses_the_method_lifts_limits_and_refuses_the_rest(cli):
    cli("new", "project")
    start = [
        "--method",
        "etki",
        "--set",
        "calibrate.max_iterations=1",
        "--set",
        "report.figures=false",
    ]
    assert "etki stopped at the limit" in cli("calibrate", "project", "--out", "fit", *start)
    before = Path("fit/manifest.json").read_bytes()
    for setting in ("calibrate.seed=3", "data.noise_sd=1", "calibrate.method=uki"):
        refusal = cli("resume", "fit", "--set", setting, status=2)
        assert setting.partition("=")[0] in refusal
    assert Path("fit/manifest.json").read_bytes() == before
    assert "after 3 iterations" in cli("resume", "fit", "--set", "calibrate.max_iterations=3")


def test_a_small_budget_still_gets_a_search_with_many_unknowns():
    result = fit(lambda u: line(u[:2]), prior={"mean": np.zeros(40), "sd": 3}, budget=30)
    assert 0 < result.total_runs <= 30


def test_a_line_is_found_exactly():
    assert_finds_the_line(fit(), 0.05)


@needs_shared
@pytest.mark.slow
def test_a_cheap_search_that_is_handed_over_in_a_flat_valley_goes_on():
    scoring, (valley,) = (
        public.shared_module("fits"),
        (f for f in public.nist() if f.name == "MGH09/1"),
    )
    result, _ = scoring.calibration(
        valley, scoring.Simulator(valley, "exact"), None, uncertainty="linear"
    )
    assert valley.loss(result.parameters["u"]) < 2 * valley.polish(valley.known).cost + 1


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize("form", ["exact", "printed"])
def test_nist_is_solved_as_often_as_by_scipy_in_fewer_runs(form):
    scores = fits.compare(public.nist(), form, ("scipy",))
    runs, rounds = public.shared_module("fits").against(scores, "scipy", "linear")
    assert scores["linear"][:, 0].sum() >= scores["scipy"][:, 0].sum()
    assert runs <= 0.7
    assert rounds <= 1
