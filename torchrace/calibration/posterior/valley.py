"""Coordinates that follow a thin, curved valley of the posterior, where no ellipse would fit.

In units of the linear posterior, each axis is shifted by a polynomial of the wider ones. That keeps
volumes, so weights need no correction.
"""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import torch
from torch import Tensor

from torchrace.methods import algebra

WIDEST = {2: 8, 3: 4, 4: 3, 5: 2}
"""For each degree, the polynomial's terms are made of so many of the widest axes."""
SPREAD = 1.5
"""It learns from draws that are so many times as wide as the linear posterior."""
ROUNDS = 8
"""A valley that is not followed after so many rounds will not be."""
DIVERGING = 3
"""Learning stops if the error grows to so many times the first one."""
HELPING, FOLLOWED = 0.3, 2
"""The polynomial is kept if its error is below this share of the first, and so many widths."""
STRAIGHT = 0.5
"""A typical error of fewer widths than this is left to the sampler."""


@cache
def _terms(unknowns: int) -> list[tuple[int, ...]]:
    """The axes in each product. The widest axis is the last."""
    return [
        term
        for degree, count in WIDEST.items()
        for term in itertools.combinations_with_replacement(
            range(max(1, unknowns - count), unknowns), degree
        )
    ]


def _products(points: Tensor) -> Tensor:
    columns = [points[:, term].prod(1) for term in _terms(points.shape[1])]
    return torch.stack(columns, 1) if columns else points[:, :0]


@dataclass
class Valley:
    coefficients: Tensor  # [term, unknown]
    rounds: int = 0
    first_error: float = math.inf
    error: float = 0.0  # This much of the error is left in the end.
    known: bool = False

    @classmethod
    def straight(cls, like: Tensor) -> Self:
        return cls(like.new_zeros(len(_terms(len(like))), len(like)), known=len(like) == 1)

    def followed(self, points: Tensor) -> Tensor:
        """`[point, unknown]` along the valley -> the same in units of the linear posterior."""
        return points + _products(points) @ self.coefficients

    def learned(self, points: Tensor, corrections: Tensor) -> Self:
        """From the `[point, unknown]` steps that would have brought these runs onto its floor."""
        sizes = corrections[:, :-1].norm(dim=1).nan_to_num(math.inf)
        error = float(sizes.median())
        first = self.first_error if self.rounds else error
        if error < STRAIGHT or self.rounds == ROUNDS or not error < DIVERGING * first:
            helps = error < min(HELPING * first, FOLLOWED)
            kept = self.coefficients * helps
            return replace(self, coefficients=kept, error=error if helps else first, known=True)
        weights = (1 / (1 + sizes / error))[:, None]  # A far-off run's correction is a guess.
        products, change = weights * _products(points), torch.zeros_like(self.coefficients)
        targets, terms = (weights * corrections).nan_to_num(0.0), _terms(points.shape[1])
        for axis in range(points.shape[1] - 1):
            wider = [index for index, term in enumerate(terms) if term[0] > axis]
            own = products[:, wider]
            change[wider, axis, None] = algebra.solve(own.T @ own, own.T @ targets[:, [axis]], 1e-6)
        return type(self)(self.coefficients + change, self.rounds + 1, first)
