"""Whether neighbouring residuals are more alike than independent errors would leave them."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from scipy import special
from torch import Tensor

from torchrace.calibration.residuals.grid import Grid, box_sums
from torchrace.methods.local import GaussNewton

INTERLEAVED = (2, 3, 4)
"""So many series may take turns in a flat list of observations."""
BOX_GROWTH = 3
"""Each size of box is so many times the last. Closer sizes would repeat the same test."""
FEWEST_SPARE = 6
"""With fewer degrees of freedom than this, residuals cannot show a pattern."""
SHORT = 20
"""A series with fewer degrees of freedom than this gives its correlation only to about ±0.3."""
UNLIKELY_LAYOUT = 5
"""Series that take turns are rare, so the evidence for them has to be so many times as strong."""


class Pattern(NamedTuple):
    chance: float  # Independent errors show as much with this probability, in this one test.
    excess: float  # Sums of neighbours have so many times the variance of single residuals.
    grid: Grid
    tentative: bool = False  # The layout is a guess, and the series are too short to confirm it.


def patterns(grid: Grid, fit: GaussNewton) -> list[Pattern]:
    """One for each test. The tests allow for what the fit has taken out of the residuals."""
    misfit, influence = fit.misfit[grid.rows], fit.influence[grid.rows]
    spare = len(misfit) - float(influence.square().sum())
    if spare < FEWEST_SPARE or not misfit.any():
        return []
    scaled = misfit / (misfit @ misfit / spare).sqrt()
    found = [*_of_boxes(grid, _sides(grid.shape), scaled, influence, spare)]
    for axis in range(len(grid.shape)):
        found += _of_neighbours(grid, axis, scaled, influence, spare)
    # What shows between next neighbours shows between further ones too, and needs no other layout.
    flat = len(grid.shape) == 1 and len(misfit) > FEWEST_SPARE * max(INTERLEAVED)
    direct = found[-1].excess if found else 0.0
    for series in INTERLEAVED * flat:
        for own in _of_neighbours(grid.interleaved(series), 0, scaled, influence, spare):
            if own.excess > direct**BOX_GROWTH:
                found.append(
                    own._replace(
                        chance=own.chance * UNLIKELY_LAYOUT, tentative=spare < series * SHORT
                    )
                )
    return found


def across_last_axis(grid: Grid, fit: GaussNewton) -> float:
    """The probability that independent errors are so alike along this axis."""
    misfit, influence = fit.misfit[grid.rows], fit.influence[grid.rows]
    spare = max(1.0, len(misfit) - float(influence.square().sum()))
    sides = (*[1] * (len(grid.shape) - 1), grid.shape[-1])
    found = _of_boxes(grid, {sides}, misfit / (misfit @ misfit / spare).sqrt(), influence, spare)
    return min((own.chance for own in found), default=1.0)


def _of_neighbours(
    grid: Grid, axis: int, scaled: Tensor, influence: Tensor, spare: float
) -> Iterator[Pattern]:
    first, second = grid.neighbours(axis)
    if len(first) >= FEWEST_SPARE:
        products = scaled[first] @ scaled[second] + (influence[first] * influence[second]).sum()
        correlation = min(max(float(products) / len(first), -0.99), 0.99)
        chance = special.ndtr(-correlation * math.sqrt(len(first) * len(scaled) / spare))
        yield Pattern(float(chance), (1 + correlation) / (1 - correlation), grid)


def _of_boxes(
    grid: Grid, shapes: set[tuple[int, ...]], scaled: Tensor, influence: Tensor, spare: float
) -> Iterator[Pattern]:
    """Under independence, the boxes' share of the sum of squares has a beta distribution."""
    for sides in sorted(shapes):
        sums = box_sums(boxes := grid.boxes(list(sides)), scaled)
        freedom = len(sums) - float(box_sums(boxes, influence).square().sum())
        if freedom >= 1 and spare - freedom >= 1:
            share = min(float(sums @ sums) / spare, 1.0)
            chance = special.betainc((spare - freedom) / 2, freedom / 2, 1 - share)
            yield Pattern(float(chance), share * spare / freedom, grid)


def _sides(shape: list[int]) -> set[tuple[int, ...]]:
    """Boxes that grow along each axis alone, and along all together."""
    found, side = set(), BOX_GROWTH
    while side < BOX_GROWTH * max(shape):
        found.add(cube := tuple(min(side, length) for length in shape))
        found |= {
            tuple(n if i == axis else 1 for i, n in enumerate(cube)) for axis in range(len(cube))
        }
        side *= BOX_GROWTH
    return found


def clearest(found: list[Pattern], chance: float, excess: float = 1.0) -> Pattern | None:
    """Of those with this excess, unless independent errors show one more often than `chance`."""
    strong = [own for own in found if own.excess > excess]
    best = min(strong, key=lambda own: (own.chance, -own.excess), default=None)
    return best if best and best.chance * len(found) < chance else None
