"""Say what a recipe would do, having checked all of it."""

import time
from collections.abc import Iterator

from torchrace import seeds
from torchrace.datafiles import encoding
from torchrace.errors import RunError, counted
from torchrace.problem.arrays import SavedProblem, problem_arrays
from torchrace.problem.problem import with_examples
from torchrace.recipe.build import Draft
from torchrace.recipe.loading import LoadedRecipe
from torchrace.report.text import SHOWN_ROWS, TextTable
from torchrace.study.study import draft_plan

DECK_LINES = 200


def describe(source: LoadedRecipe) -> str:
    draft, recipe = Draft(source), source.recipe
    observations = draft.data.observations
    missing = 0 if observations is None else int(observations.isnan().sum())
    outputs = draft.model.outputs
    data = counted(outputs, "observation") if outputs else "generated observations"
    gaps = f", {missing} of them missing" if missing else ""
    unknowns = counted(draft.unknowns, "network" if recipe.prior.networks else "unknown")
    lines = [f"{source.name} is valid: {unknowns}, {data}{gaps}"]
    if draft.cases:
        lines.append(f"cases: {len(draft.cases.data):,}, each with that many observations")
    external = not draft.model.runnable
    if draft.runs:
        lines.append(f"runs: {len(draft.runs.outputs):,} finished ones")
    given = draft.noise_groups is None or draft.noise_groups.noise_is_given
    racing = bool(recipe.methods) and not external and given and not draft.cases
    if racing:
        plan = draft_plan(draft, "race")
        targets = ", ".join(f"{target:g}" for target in plan.policy.targets)
        lines.append(f"run: {plan.trials} trials to RMSE {targets}")
        lines += [
            f"  {label}: size {', '.join(map(str, sizes))}" for label, _, sizes in plan.entries
        ]
    if recipe.given("calibrate") or not racing:
        ((label, _, sizes),) = draft_plan(draft, "campaign" if external else "calibration").entries
        # With networks, only the set-up decides the size.
        size = f", size {sizes[0]}" if not recipe.prior.networks else ""
        lines.append(f"{'ask' if external else 'calibrate'}: {label}{size}")
    return "\n".join(lines)


def trial_run(source: LoadedRecipe) -> Iterator[str]:
    """One real run at the prior's centre: its decks, and its outputs beside the observations."""
    problem = (draft := Draft(source)).finish()
    prior, model = problem.prior, problem.model
    centre = prior.origin
    values = prior.to_physical(centre)
    pairs = list(zip(prior.layout.labels(), values.tolist(), strict=True))
    shown = [f"{pairs[i][0]} = {pairs[i][1]:.6g}" for i in prior.listed[:SHOWN_ROWS]]
    shown += [f"the starting {name}" for name in prior.networks]
    yield f"\nOne run at {', '.join(shown)}"
    for name, deck in model.decks(with_examples(problem.kept, values)[0]).items():
        lines = encoding.decode(deck).splitlines()
        more = (
            [f"... and {len(lines) - DECK_LINES:,} more lines"] if len(lines) > DECK_LINES else []
        )
        yield "\n".join([f"\n{name}:", *(f"  {line}" for line in lines[:DECK_LINES]), *more])
    draws = model.draw(1, seeds.generator("check"), problem.device)
    began = time.monotonic()
    outputs = problem.run(centre[None], draws if model.dynamics else 0 * draws)[0]
    if not outputs.isfinite().any():
        raise RunError(f"the run failed. {model.first_error or 'Its outputs are not finite.'}")
    title, seen = f"\nIt took {time.monotonic() - began:.3g} s", problem.observations
    if draft.cases:
        title += f", for case {draft.cases.form.label(draft.cases.example) or draft.cases.example}"
        seen = draft.cases.data.observations[draft.cases.example]
    else:
        title += f", and its RMSE is {problem.rmse(outputs):.3g}"
    places = SavedProblem(problem_arrays(problem)).places
    rows = [
        [f"{group} {label or index + 1}".strip(), f"{observed:.6g}", f"{output:.6g}"]
        for (group, index, label), observed, output in zip(
            places, seen.tolist(), outputs.tolist(), strict=True
        )
        if index < SHOWN_ROWS
    ]
    notes = [f"{len(places) - len(rows):,} more are not shown."] if len(rows) < len(places) else []
    yield str(TextTable(title, ["observation", "observed", "model"], rows, notes))
