"""Up to format 4, the error bars were one state that went through numbered stages.

Each stage has a step that takes its state over, so that the batch which was due stays the same.
"""

import itertools
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrace import trialwise
from torchrace.calibration.concluding import after_search
from torchrace.calibration.fit import Fit, Way
from torchrace.calibration.flags import Flag
from torchrace.calibration.posterior.sampler import Sampler
from torchrace.calibration.posterior.surrogate import Emulation
from torchrace.calibration.record import FitRecord
from torchrace.calibration.residuals import inference
from torchrace.calibration.residuals.fitted import FittedErrors
from torchrace.calibration.setting import Setting
from torchrace.calibration.steps import (
    check,
    linearise,
    mending,
    repeating,
    sampling,
    stairs,
    tails,
)
from torchrace.calibration.steps.base import all_of
from torchrace.calibration.steps.emulating import Emulate
from torchrace.calibration.steps.errors import FitErrors, Refit
from torchrace.calibration.steps.sequence import ENDED, Progress, Steps
from torchrace.methods import algebra
from torchrace.methods.auto.phases import AutoState
from torchrace.methods.local import NOISY, LocalModel
from torchrace.migration.format_4 import put, tensors, with_counters
from torchrace.problem.arrays import SavedProblem
from torchrace.storage import Arrays

VALLEY_AXES = {2: 8, 3: 4, 4: 3, 5: 2}
"""For each degree, the terms of the valley's polynomial were made of so many of the widest axes."""
LOST_VALLEY = 10
"""A valley that still curved by so many of its widths had not been followed."""


class Stage(IntEnum):
    SURVEY = 0
    CLOUDS = 1  # Before format 4, this stood in for the survey of a noisy model.
    SUBSPACE = 2
    CHECK = 3
    VALLEY = 4
    SAMPLE = 5
    DONE = 6
    REFIT = 7
    REPEAT = 8
    EMULATE = 9
    PROBE = 10
    DRAW = 11
    CLOSER = 12
    WIDER = 13


def as_steps(
    arrays: Arrays, search: Arrays, setup: SavedProblem, table: NDArray[Any] | None
) -> None:
    """Change the arrays of the error bars' heat."""
    ended = not len(arrays["active"])
    setting = Setting.of(setup.prior, setup.errors, setup.forms)
    old = _Stages(tensors(arrays, "parked." if ended else "state."), setting)
    fit = old.fit(trialwise.rebuild(FitRecord, tensors(search, "record.")))
    steps = Steps(start=fit, setting=setting, tails=tails.tail_draws(setup.prior))
    steps.earlier = old.emulation(fit) if old.has("emulation") else None
    fit = old.with_finished_steps(fit, Stage.DONE if ended else old.stage)
    if ended and "repeats" in old.saved and old.stage == Stage.DONE and table is not None:
        rows = table[: int(arrays["record.table_rows"])][-old.saved["repeats"].shape[1] :]
        outputs = torch.tensor(rows["outputs"][~rows["failed"]])[None]
        arrays["record.outputs"] = outputs.nanmean(1).numpy()
        repeat, misfits = repeating.RepeatEstimate(setting), setup.errors.filled_misfit(outputs)
        fit = repeat.finish(repeat.tell(old.fresh(), fit, misfits, torch.Generator()), fit)
    listed, everyone = steps.steps(fit.flags.device), fit.flags >= 0
    if ended:
        progress = steps.select(Progress(fit, ENDED, ~everyone, ~everyone), fit.restart[:0])
        put(arrays, "parked.", fit)
    else:
        kind, state, points = old.under_way(fit)
        # Two steps stand in the list twice.
        again = (
            "rough_from" in old.saved
            if kind is check.CheckLinearity
            else not old.saved.get("emulated")
        )
        places = [place for place, step in listed.items() if type(step) is kind and place < ENDED]
        place = places[-1] if again else places[0]
        points, wanted = listed[place].ask(state, fit) if points is None else all_of(points)
        progress = Progress(
            fit, place, ~everyone, everyone, 0, state, steps.embedded(fit, points), wanted
        )
    put(arrays, "state.", progress)


@dataclass
class _Stages:
    saved: trialwise.Flat  # Every value has a trial dimension of one in front, even a number.
    setting: Setting

    @property
    def stage(self) -> Stage:
        return Stage(int(self.saved["stage"]))

    def has(self, part: str) -> bool:
        return bool(self.part(part))

    def part(self, name: str) -> trialwise.Flat:
        return trialwise.under(self.saved, f"{name}.")

    def alone(self, kind: type, name: str) -> Any:
        """A part as a dataclass, without the trial dimension."""
        return trialwise.rebuild(kind, trialwise.select(self.part(name), 0))

    def fit(self, record: FitRecord) -> Fit:
        saved, model = self.saved, trialwise.rebuild(LocalModel, self.part("model"))
        fit = after_search(self.setting, record, record.best(len(record.loss)))
        no, columns, further = fit.moved, model.jacobian.shape[-1], self.part("further")
        asked = (
            Way.SAMPLED * saved["sampled"].long() + Way.EMULATED * saved.get("emulated", no).long()
        )
        fit = fit.changed(
            model=model,
            measured=no | (columns > 0 and self.stage != Stage.SURVEY),
            noisy=(saved["noise"] > NOISY) | (model.jacobian_noise is not None),
            scatter=saved["noise"].double(),
            moved=saved.get("moved", no),
            room=saved["room"].double(),
            cut_short=saved["cut_short"],
            asked=asked,
            estimate=trialwise.padded(fit.estimate, [model.centre.shape[1]]),
        )
        if further:
            fit = fit.changed(tail_effects=further["responses"].square().nanmean(1).nan_to_num(0.0))
        if "rows" in further:
            sound = algebra.finite_rows(further["responses"][0])
            draws = torch.eye(len(sound), len(tails.tail_draws(self.setting.prior))).double()
            fit = fit.changed(
                joined=further["rows"], embedding=further["scale"] * draws[None, sound]
            )
        fit = fit.flagged(Flag.PARTIAL_JACOBIAN, fit.measured & (columns < fit.unknowns))
        fit = fit.flagged(
            Flag.FEW_DIRECTIONS, saved.get("unprobed", no) | further.get("too_few", no)
        )
        return fit.changed(errors=self._errors(fit)) if fit.measured else fit

    def _errors(self, fit: Fit) -> FittedErrors:
        even, saved = (
            inference.levelled(self.setting, fit.model, fit.scatter),
            self.part("inferred"),
        )
        if not self.saved.get("examined") and fit.whole:
            return _about_the_old_estimate(self.setting, fit.changed(errors=even))
        if not saved:
            return even
        fields = trialwise.under(saved, "weighing.diagonal.")
        fields |= {name: saved[name] for name in ("sd", "smooth_share", "exponent", "size_ratio")}
        fields["unrepresented"] = self.part("further").get("unrepresented", even.unrepresented)
        errors = replace(even, inferred=~even.inferred, posterior_root=saved.get("root"), **fields)
        if not (mixing := trialwise.select(trialwise.under(saved, "weighing.mixing."), 0)):
            return errors
        cells, side = mixing["cells"], mixing["inverse_roots"].shape[-1]

        def by_row(values: Tensor) -> Tensor:
            return values.new_zeros(even.sd.shape).index_copy(1, mixing["rows"], values[None])

        return replace(
            errors,
            roots=mixing["inverse_roots"][None] - torch.eye(side),
            cells=torch.stack([by_row(cells // side), by_row(cells % side)], 1),
            shares=by_row(cells.bincount()[cells].double().rsqrt()),
            within=by_row(mixing["within"] - 1),
        )

    def with_finished_steps(self, fit: Fit, stage: Stage) -> Fit:
        """With the findings of every stage but the one that is under way."""
        setting, cut_short = self.setting, fit.cut_short
        if self.has("check") and stage != Stage.CHECK:
            fit = check.CheckLinearity(setting).finish(self._pairs(fit), fit)
        if self.has("checked_draws") and stage != Stage.DRAW:
            fit = mending.CheckDraws(setting).finish(self._mending(), fit)
        if self.has("sampler") and stage != Stage.SAMPLE:
            fit = self._sampled(fit)
        if self.has("emulation") and stage != Stage.EMULATE:
            fit = Emulate(setting, None, 0).finish(self.emulation(fit), fit)
        return fit.changed(cut_short=cut_short)

    def under_way(self, fit: Fit) -> tuple[type, Any, Tensor | None]:
        """The kind of step, its state, and the points that are due unless the state gives them."""
        saved, offsets = self.saved, self.saved.get("directions", fit.estimate)
        match self.stage:
            case Stage.SURVEY | Stage.REFIT:
                search = with_counters(trialwise.select(self.part("survey"), 0))
                kind = Refit if self.stage == Stage.REFIT else linearise.Linearise
                return kind, trialwise.rebuild(AutoState, search), None
            case Stage.SUBSPACE:
                return (
                    linearise.LineariseInPart,
                    linearise.Slopes(offsets / linearise.SUBSPACE_STEP),
                    None,
                )
            case Stage.PROBE:
                changes, due = saved["further.responses"], saved["further.due"].double()
                made = torch.full_like(due, changes.shape[1])
                return tails.JoinTails, tails.Responses(changes, made, due, 0 * due, due > 0), None
            case Stage.CHECK:
                return check.CheckLinearity, self._pairs(fit), None
            case Stage.CLOSER | Stage.WIDER:
                rough = fit.measured if self.stage == Stage.WIDER else None
                return (
                    stairs.LineariseStairs,
                    stairs.Differences(offsets, saved["rough_from"], rough),
                    None,
                )
            case Stage.DRAW:
                return mending.CheckDraws, self._mending(), None
            case Stage.EMULATE:
                return Emulate, self.emulation(fit), None
            case Stage.REPEAT:
                return repeating.RepeatEstimate, self.fresh(), saved["repeats"]
        sampler = self.alone(Sampler, "sampler") if self.has("sampler") else None
        points = (
            fit.linear.mean
            + self._followed(sampler.due if sampler else offsets[0]) @ fit.linear.root
        )
        same_losses = saved.get("examined") or not fit.errors.reweighs
        if sampler and same_losses and not saved["valley.coefficients"].any():
            return sampling.SampleModel, sampler, points
        # No step follows a valley, so the runs that are due are made, and sampling begins again.
        return FitErrors, None, points

    def _pairs(self, fit: Fit) -> check.Pairs:
        saved = self.part("check")
        aims, offsets = saved["aims"], saved["offsets"]
        runs = saved["misfits"], saved["due"], 0 * aims[:, ::2, 0]
        repeats = check.NOISY_REPEATS if fit.scatters else 1
        return check.Pairs(aims, offsets, offsets, *runs, repeats, int(saved["rounds"]))

    def _mending(self) -> mending.Mending:
        return trialwise.rebuild(mending.Mending, self.part("checked_draws"))

    def emulation(self, fit: Fit) -> Emulation:
        state: Emulation = self.alone(Emulation, "emulation")
        if "emulation.best" not in self.saved:
            return state
        return replace(
            state, model=trialwise.select(fit.model, 0), errors=trialwise.select(fit.errors, 0)
        )

    def fresh(self) -> repeating.Fresh:
        points = self.saved["repeats"]
        return repeating.Fresh(
            points[:, 0], self.saved["moved"], points.new_tensor([points.shape[1]])
        )

    def _sampled(self, fit: Fit) -> Fit:
        sampler, step = self.alone(Sampler, "sampler"), sampling.SampleModel(self.setting)
        fit = step.finish(replace(sampler, points=self._followed(sampler.points)), fit)
        if fit.way != Way.SAMPLED or fit.has(Flag.FEW_SAMPLES):
            return fit
        lost = step.found_a_stretch_only(fit) & (self.saved["valley.error"] > LOST_VALLEY)
        return fit.flagged(Flag.SAMPLER_DRIFTS, fit.has(Flag.SAMPLER_DRIFTS) | lost)

    def _followed(self, points: Tensor) -> Tensor:
        """`[point, unknown]`. The sampler shifted each axis by a polynomial of the wider ones."""
        unknowns = points.shape[1]
        products = [
            points[:, term].prod(1)
            for degree, count in VALLEY_AXES.items()
            for term in itertools.combinations_with_replacement(
                range(max(1, unknowns - count), unknowns), degree
            )
        ]
        coefficients = self.saved["valley.coefficients"][0]
        return points + torch.stack(products, 1) @ coefficients if products else points


def _about_the_old_estimate(setting: Setting, fit: Fit) -> FittedErrors:
    """Before format 4 the errors were not fitted. There is no run at the better estimate that they
    give, so they only widen the error bars about the old one."""
    found = inference.inferred(setting, fit.model, fit.scatter)
    if not found.inferred:
        return fit.errors
    better = fit.changed(errors=found).linear
    root = found.posterior_root if found.posterior_root is not None else better.root
    root = torch.linalg.qr(torch.cat([root, (better.mean - fit.linear.mean)[:, None]], 1)).R
    kept = {
        name: getattr(found, name)
        for name in ("sd", "freedom", "smooth_share", "exponent", "size_ratio")
    }
    return replace(fit.errors, posterior_root=root, **kept)
