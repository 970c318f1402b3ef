"""Say what a recipe would do, having checked all of it."""

from torchrace.errors import counted
from torchrace.models.batched import ExternalModel
from torchrace.recipe.build import Draft
from torchrace.recipe.loading import Source
from torchrace.study.study import draft_plan


def describe(source: Source) -> str:
    draft, recipe = Draft(source), source.recipe
    observations = draft.data.observations
    missing = 0 if observations is None else int(observations.isnan().sum())
    outputs = draft.model.outputs
    data = counted(outputs, "observation") if outputs else "generated observations"
    gaps = f", {missing} of them missing" if missing else ""
    lines = [f"{source.name} is valid: {counted(draft.layout.size, 'unknown')}, {data}{gaps}"]
    external = isinstance(draft.model, ExternalModel)
    racing = bool(recipe.methods) and not external and not draft.noise_groups
    if racing:
        plan = draft_plan(draft, "race")
        targets = ", ".join(f"{target:g}" for target in plan.referee.targets)
        lines.append(f"run: {plan.trials} trials to RMSE {targets}")
        lines += [
            f"  {label}: size {', '.join(map(str, sizes))}" for label, _, sizes in plan.entries
        ]
    if recipe.given("calibrate") or not racing:
        ((label, _, sizes),) = draft_plan(draft, "campaign" if external else "calibration").entries
        lines.append(f"{'ask' if external else 'calibrate'}: {label}, size {sizes[0]}")
    return "\n".join(lines)
