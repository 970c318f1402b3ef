"""The Gaussian process that is the prior of an output's error, and its image on a head's weights.

With features Φ and the process's covariance K at the typical inputs, the weights Φ⁺ f of its draws
f have the covariance Φ⁺ K Φ⁺ᵀ. Its modes are ranked by the variance that they give the output.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchrace.methods.correlations import matern
from torchrace.problem.blocks import LONGER
from torchrace.problem.networks.heads import Head
from torchrace.problem.networks.typical import DILATION, Typical, evenly

ROWS = 1200
"""So many typical inputs are enough for a hundred modes, and their kernel is factored in a
moment."""
FEWEST_ROWS = 200
"""Between fewer points than this, a mode could do anything."""
FEWEST_CALLS = 3
"""Fewer fields than this are no sample of a climate."""
OUTSIDE_ROWS, OUTSIDE_WEIGHT = 400, 0.03
"""So many dilated inputs, with this weight in all, keep the modes tame outside the typical ones."""
FADING = 3
"""A far input's weight falls with this power of its distance, faster than a ReLU's square grows."""
RIDGE = 1e-3
"""The ridge is this share of the features' largest singular value. Larger weights would cancel in
float32."""
SHORT, LONG = 0.65, 1.8
"""`default_length` explains these."""
BROAD_MODES, BROAD_LENGTH = 2, LONGER[1]
"""At so many times the length, the first two modes are nearly a shift and a tilt. More of them
would cost runs in the search, and gain nothing."""
FAINT = 1e-6
"""A mode with less than this share of the first one's variance is too near rounding to be mixed."""


def default_length(inputs: int) -> float:
    """Along one input the data can show a few wiggles. With more they show less of each, until
    the length is a fixed multiple of the points' distance, which is the root of their number."""
    return min(SHORT * inputs, LONG * math.sqrt(inputs))


class Modes(NamedTuple):
    weights: Tensor  # [mode, feature], each of the size of its standard deviation
    variances: Tensor  # [mode], as shares of the process's


@dataclass
class OutputProcess:
    head: Head
    inside: Typical
    outside: Typical
    rows: tuple[Tensor, Tensor]  # These rows of the typical and of the dilated inputs are used.
    points: Tensor  # [row, d], standardised, over the length
    roots: Tensor  # [row], of their weights in a mean square
    fading: Tensor  # [row]; the roots of far inputs have been reduced by these factors.

    @classmethod
    def over(cls, head: Head, typical: Typical, length: float | None) -> Self:
        """Far from the typical inputs the error stays level. Features can follow that, so the band
        there is as wide as the prior, where rough functions would average to nothing."""
        each = len(head.features(typical.thinned(1))[0])
        typical = typical.thinned(max(FEWEST_CALLS, 2 * ROWS // each))
        if (total := each * len(typical.calls[0])) < FEWEST_ROWS:
            typical = typical.filled_in(-(-FEWEST_ROWS // total), total)
        dilated = typical.dilated()
        (_, inside), (features, outside) = head.features(typical), head.features(dilated)
        usable = features.isfinite().all(1).nonzero()[:, 0]
        rows = evenly(len(inside), ROWS), usable[evenly(len(usable), OUTSIDE_ROWS)]
        mean, sd = inside.double().mean(0), inside.double().std(0, correction=0)
        varying = sd > 1e-6 * inside.abs().amax(0)
        length = length or default_length(max(1, int(varying.sum())))
        points = ((torch.cat([inside[rows[0]], outside[rows[1]]]) - mean) / sd / length)[:, varying]
        low, high = (DILATION * end for end in points[: len(rows[0])].aminmax(dim=0))
        near = points.clamp(low, high)
        fading = (near.norm(dim=1) / points.norm(dim=1)).nan_to_num(1.0) ** (FADING / 2)
        shares = [
            torch.full((len(r),), w / max(1, len(r)))
            for r, w in zip(rows, (1, OUTSIDE_WEIGHT), strict=True)
        ]
        roots = fading * torch.cat(shares).sqrt()
        return cls(head, typical, dilated, rows, near, roots / roots.norm(), fading)

    def features(self) -> Tensor:
        """Φ, `[row, feature]`, weighted by `roots` like every function here."""
        both = zip((self.inside, self.outside), self.rows, strict=True)
        return self.roots[:, None] * torch.cat([self.head.features(t)[0][rows] for t, rows in both])

    @property
    def covariance(self) -> Tensor:
        return self.stretched(1.0)

    def stretched(self, factor: float) -> Tensor:
        """K at so many times the length. It is Matérn's with ν = 3/2."""
        if factor not in self._stretched:
            correlation = matern(self._distances / factor, 3 / 2)
            self._stretched[factor] = correlation.mul_(self.roots).mul_(self.roots[:, None])
        return self._stretched[factor]

    @cached_property
    def _stretched(self) -> dict[float, Tensor]:
        return {}

    @cached_property
    def _distances(self) -> Tensor:
        return torch.cdist(self.points, self.points)

    def leading(self, count: int) -> Tensor:
        """The `[row, count]` first eigenfunctions, by subspace iteration."""
        basis = self.covariance[:, evenly(len(self.roots), 2 * count + 8)]
        for _ in range(3):
            basis = torch.linalg.qr(self.covariance @ basis).Q
        found: Tensor = (
            basis @ torch.linalg.eigh(basis.T @ self.covariance @ basis)[1].flip(1)[:, :count]
        )
        return found

    def modes(self, features: Tensor) -> Modes:
        U, S, Vh = torch.linalg.svd(features, full_matrices=False)
        damped = S / (S.square() + (RIDGE * S[0]) ** 2)
        variances, Q = torch.linalg.eigh((U * S * damped).T @ self.covariance @ (U * S * damped))
        # Where S is all but zero, so are these parts of Q.
        variances, Q = variances.flip(0).clamp_min(0), Q.flip(1)
        weights = (Q * variances.sqrt()).T / S.clamp_min(RIDGE**2 * S[0]) @ Vh
        return Modes(_signed(weights), variances)

    def broadened(self, modes: Modes, features: Tensor) -> Modes:
        """The same process, with its modes rotated so that a shift and a tilt come first.

        The process's own first modes fall back to zero beside the typical inputs. A large
        correction made of those has steep flanks, which a chaotic model runs into now and then.
        """
        count = int((modes.variances > FAINT * modes.variances[0]).sum())
        functions, variances = features @ modes.weights[:count].T, modes.variances[:count]
        sizes = functions.norm(dim=0)
        broad = (functions / sizes).T @ self.stretched(BROAD_LENGTH) @ (functions / sizes)
        leading = torch.linalg.eigh(broad)[1].flip(1)[:, :BROAD_MODES]
        basis = torch.linalg.qr(leading / sizes[:, None], mode="complete").Q
        first, rest = basis.tensor_split([BROAD_MODES], 1)
        rest = rest @ torch.linalg.eigh(rest.T @ (variances[:, None] * rest))[1].flip(1)
        rotation = torch.cat([first, rest], 1).T
        return Modes(
            torch.cat([_signed(rotation @ modes.weights[:count]), modes.weights[count:]]),
            torch.cat([rotation.square() @ variances, modes.variances[count:]]),
        )


def _signed(weights: Tensor) -> Tensor:
    """Each row with its largest entry positive, since a solver's signs are arbitrary."""
    return weights * weights.gather(1, weights.abs().argmax(1, keepdim=True)).sign()


def regressed(features: Tensor, functions: Tensor, ridge: float = RIDGE) -> Tensor:
    """Φ⁺ f: the `[feature, k]` weights that give `[row, k]` functions most nearly."""
    gram = features.T @ features
    damping = ridge**2 * gram.norm() * torch.eye(len(gram))
    weights: Tensor = torch.linalg.solve(gram + damping, features.T @ functions)
    return weights
