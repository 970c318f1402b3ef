"""What a report shows of the problem itself. It is computed once, so reports run no model."""

import torch
from torch import Tensor

from torchrace import seeds
from torchrace.problem.problem import Problem
from torchrace.storage import Arrays

PRIOR_DRAWS = 30
HALF_WIDTH = 3.0
"""A landscape spans so many prior standard deviations on either side of its centre."""
SLICES, SLICE_POINTS = 4, 121
SURFACE_POINTS, SURFACE_REPEATS = 41, 20


def diagnose(problem: Problem, landscapes: bool, floor: bool) -> Arrays:
    generator = seeds.generator("diagnostics", device=problem.device)
    prior, model, found = problem.prior, problem.model, {}
    draws = prior.to_physical(torch.cat([prior.mean[None], prior.sample(PRIOR_DRAWS, generator)]))
    found["prior_draws"] = draws  # The first is the prior's centre.
    if (profiles := model.profile(draws)) is not None:
        found["prior_profiles"] = profiles
    if problem.true_profile is not None:
        found["true_profile"] = problem.true_profile
    if problem.truth is not None:
        found["truth"] = prior.to_physical(problem.truth)
    if model.runnable:
        if floor and problem.truth is not None:
            runs = 10 if model.by_member else 500 if model.fused else 100
            found["floor"] = problem.noise_floor(generator, runs)
        if landscapes:
            found |= _landscapes(problem, generator)
    return {name: tensor.cpu().numpy() for name, tensor in found.items()}


def _landscapes(problem: Problem, generator: torch.Generator) -> dict[str, Tensor]:
    """Slices of the loss through the truth, and for two unknowns its averaged surface."""
    prior, count = problem.prior, problem.n_unknowns
    centre = prior.mean if problem.truth is None else problem.truth
    chosen = torch.linspace(0, count - 1, SLICES + 2)[1:-1].long() if count > SLICES else None
    unknowns = (torch.arange(count) if chosen is None else chosen).to(problem.device)
    axes = torch.nn.functional.one_hot(unknowns, count) * prior.sd

    def offsets(points: int) -> Tensor:
        return torch.linspace(
            -HALF_WIDTH, HALF_WIDTH, points, dtype=centre.dtype, device=centre.device
        )

    def along(lines: Tensor) -> Tensor:
        """`[slice, point, n_u]` -> the `[slice, point]` physical values of the varied unknown."""
        return prior.to_physical(lines)[torch.arange(len(unknowns)), :, unknowns]

    lines = centre + offsets(SLICE_POINTS)[:, None] * axes[:, None]
    close = centre + (lines - centre) / 10
    found = {
        "slice_unknowns": unknowns,
        "slice_values": along(lines),
        "slice_losses": problem.loss(lines, generator),
        "zoom_values": along(close),
        "zoom_losses": problem.loss(close, generator),
    }
    if count == 2:
        edges = centre + offsets(SURFACE_POINTS)[:, None] * axes[:, None]
        grid = edges[0][None] + edges[1][:, None] - centre  # [second, first, n_u]
        losses = problem.loss(grid.expand(SURFACE_REPEATS, -1, -1, -1), generator)
        found |= {"surface_values": along(edges), "surface_losses": losses.nanmean(0)}
    return found
