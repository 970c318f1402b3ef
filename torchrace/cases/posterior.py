"""The posterior of many cases as users see it: by name, in physical units."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import special
from torch import Tensor

from torchrace import seeds, trialwise
from torchrace.calibration.posterior.distribution import require_count, require_level, stacked
from torchrace.cases.saved import SavedCases
from torchrace.cases.sharing import loadings
from torchrace.errors import InputError
from torchrace.problem.bounds import Bounds

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(21)
"""This is the quadrature over a standard normal variable."""
INVERSE_FREEDOMS = np.linspace(0, 1, 401)
"""Student's quantiles are interpolated between these, since SciPy takes microseconds for each."""
FEWEST_DEGREES = 2.5
"""With fewer degrees of freedom, an sd would be infinite. Such fits are flagged."""
CASES_AT_ONCE = 2**15
"""Intervals and moments go through so many cases at a time, to bound the memory that they take."""


@dataclass(frozen=True)
class Marginals:
    """Student's t in Gaussian coordinates. All are `[..., entry]`."""

    centre: Tensor
    scale: Tensor
    freedom: Tensor
    bounds: Bounds | None

    def physical(self, u: Tensor) -> Tensor:
        return self.bounds.to_physical(u) if self.bounds else u

    @property
    def sd(self) -> Tensor:
        return self.scale / (1 - 2 / self.freedom.clamp_min(FEWEST_DEGREES)).sqrt()

    def parts(self) -> Iterator["Marginals"]:
        """Of `[case, entry]` marginals."""
        columns = (each.split(CASES_AT_ONCE) for each in (self.centre, self.scale, self.freedom))
        for centre, scale, freedom in zip(*columns, strict=True):
            yield Marginals(centre, scale, freedom, self.bounds)

    def ends(self, level: float) -> Tensor:
        quantiles = special.stdtrit(1 / INVERSE_FREEDOMS.clip(1e-9), (1 + level) / 2)
        half = self.scale * torch.as_tensor(
            np.interp(1 / self.freedom, INVERSE_FREEDOMS, quantiles)
        )
        first, second = self.physical(self.centre - half), self.physical(self.centre + half)
        return torch.stack([first.minimum(second), first.maximum(second)])

    def moments(self) -> Tensor:
        """The physical means and sds."""
        origin, sd = self.physical(self.centre), self.sd
        if not self.bounds:
            return torch.stack([origin, sd])
        first, second = torch.zeros_like(origin), torch.zeros_like(origin)
        for node, weight in zip(NODES, WEIGHTS / WEIGHTS.sum(), strict=True):
            gaps = self.physical(self.centre + node * sd) - origin
            first, second = (
                first.add_(gaps, alpha=weight),
                second.addcmul_(gaps, gaps, value=weight),
            )
        return torch.stack([origin + first, (second - first.square()).relu().sqrt()])


@dataclass(frozen=True)
class Population:
    """By pooled parameter: the `mean` and the `sd` of a new case's value, in physical units."""

    mean: dict[str, Any]
    sd: dict[str, Any]


class CasePosterior:
    """The error bars of all cases. Values are by name, and `[case, ...]` unless they are shared.

    Attributes:
        reliable: Whether what the cases have in common has passed its checks; without anything in
            common, whether every case has.
    """

    emulated, effective_sample_size = False, None

    def __init__(
        self, run: SavedCases, replicator: Callable[[int, int], Any] | None = None
    ) -> None:
        """`replicator` maps a count and a seed to observations."""
        self._run, self._replicator, self.reliable = run, replicator, run.is_reliable
        self._loadings = loadings(run.prior, run.cases.sharing.local)[:, run.entries]

    @property
    def mean(self) -> dict[str, Any]:
        """The means, by name."""
        return self._run.named(self.moments[0][0], self.moments[1][0])

    @property
    def sd(self) -> dict[str, Any]:
        """The standard deviations, by name."""
        return self._run.named(self.moments[0][1], self.moments[1][1])

    @property
    def narrowing(self) -> dict[str, Any]:
        """How many times as narrow as its prior each parameter is, in Gaussian coordinates."""
        prior, sd = self._run.prior.sd, self._local.sd
        sd[self._run.fits.sampled] = self._drawn.std(1) if len(self._drawn) else 0
        ratios = prior[self._run.entries] / sd, prior / self._shared.sd
        return self._run.named(ratios[0], ratios[1].nan_to_num(1.0))

    def interval(self, level: float = 0.95) -> dict[str, tuple[Any, Any]]:
        """By name: `(low, high)` of the central interval that holds the share `level`."""
        low, high = map(self._run.named, *self.ends(level))
        return {name: (low[name], high[name]) for name in low}

    def ends(self, level: float) -> tuple[Tensor, Tensor]:
        """The same as `[2, case, entry]` and `[2, n_u]`."""
        require_level(level)
        local = torch.cat([part.ends(level) for part in self._local.parts()], 1)
        if self._drawn.numel():
            draws, shares = self._local.physical(self._drawn), [(1 - level) / 2, (1 + level) / 2]
            local[:, self._run.fits.sampled] = torch.from_numpy(np.quantile(draws, shares, 1))
        return local, self._shared.ends(level)

    @cached_property
    def moments(self) -> tuple[Tensor, Tensor]:
        """The means and the sds, in the same shapes."""
        local = torch.cat([part.moments() for part in self._local.parts()], 1)
        if self._drawn.numel():
            draws = self._local.physical(self._drawn)
            local[:, self._run.fits.sampled] = torch.stack([draws.mean(1), draws.std(1)])
        return local, self._shared.moments()

    def sample(self, count: int, seed: int = 0) -> dict[str, NDArray[np.float64]]:
        """By name: `[count, case, ...]` joint draws of all cases, the same for the same `seed`."""
        return self._run.named(*self._run.physical(*self.draws(count, seed)))

    def predict(self, function: Callable[[Any], Any], count: int = 200, seed: int = 0) -> Any:
        """`[count, ...]`: the values of `function`, which gets one draw of `sample` at a time."""
        draws = self.sample(count, seed)
        return stacked([function({k: v[i] for k, v in draws.items()}) for i in range(count)])

    def replicate(self, count: int, seed: int = 0) -> Any:
        """`[count, case, ...]` observations, from real runs at draws and the fitted errors."""
        if self._replicator is None:
            raise InputError("replicates of cases are real runs, and this result has no model")
        return self._replicator(count, seed)

    def draws(self, count: int, seed: int) -> tuple[Tensor, Tensor]:
        """Whitened `[count, case, local]` and `[count, common]` values."""
        fits, common = self._run.fits, self._run.common
        require_count(count, fits.mean.numel() + len(self._run.prior.mean))
        random = np.random.default_rng(seeds.derive("posterior", int(seed)))

        def tailed(offsets: Tensor, freedom: Tensor, variances: Tensor) -> Tensor:
            """An estimated noise scales the part of the precision that comes from the data."""
            known = freedom.nan_to_num(1e9, 1e9).numpy()
            ratios = torch.as_tensor(random.chisquare(known, offsets.shape[:-1]) / known)[..., None]
            return offsets / (variances + (1 - variances) * ratios).sqrt()

        normal = torch.from_numpy(random.standard_normal((count, len(common.mean))))
        normal = tailed(normal, torch.tensor(common.freedom), torch.zeros(()))
        white = torch.from_numpy(random.standard_normal((count, *fits.mean.shape)))
        offsets = torch.einsum("dca,cal->dcl", white, fits.root)
        local = fits.mean + tailed(offsets, fits.freedom, fits.root.square().sum(1).clamp(max=1))
        if len(kept := self._run.draws):
            chosen = torch.from_numpy(random.integers(kept.shape[1], size=(len(kept), count, 1)))
            local[:, fits.sampled] = kept.take_along_dim(chosen, 1).transpose(0, 1).double()
        local += torch.einsum("dx,cxl->dcl", normal, fits.coupling)
        return local, common.mean + normal @ common.root

    @property
    def population(self) -> Population | None:
        run, sharing = self._run, self._run.cases.sharing
        if not len(sharing.pooled):
            return None
        moments, pooled = self.new_case.moments(), self._loadings[sharing.pooled].any(0)
        layout, names = run.prior.layout, run.names_of(run.entries[pooled])
        values = torch.full((2, layout.size), math.nan).double().index_copy(1, run.entries, moments)
        found = (layout.named(each.numpy()) for each in values)
        return Population(*({name: each[name] for name in names} for each in found))

    @property
    def new_case(self) -> Marginals:
        """`[entry]`; only those that are pooled have a meaning."""
        run, common = self._run, self._run.common
        first, rows = len(run.cases.sharing.shared), self._loadings[run.cases.sharing.pooled]
        variances = (common.variances + common.root.square().sum(0)[first:]) @ rows.square()
        centre = run.prior.mean[run.entries] + common.mean[first:] @ rows
        return Marginals(centre, variances.sqrt(), centre * 0 + math.inf, self._local.bounds)

    @cached_property
    def _local(self) -> Marginals:
        run, fits = self._run, self._run.fits
        parts = zip(fits.root.split(CASES_AT_ONCE), fits.coupling.split(CASES_AT_ONCE), strict=True)
        scale = torch.cat([(torch.cat(part, 1) @ self._loadings).norm(dim=1) for part in parts])
        centre = run.prior.mean[run.entries] + fits.mean @ self._loadings
        freedom = _freedom(fits.freedom[:, None], scale, run.prior.sd[run.entries])
        return Marginals(centre, scale, freedom, trialwise.select(run.prior.bounds, run.entries))

    @cached_property
    def _shared(self) -> Marginals:
        prior, common = self._run.prior, self._run.common
        rows = loadings(prior, shared := self._run.cases.sharing.shared)
        scale = (common.root[:, : len(shared)] @ rows).norm(dim=0)
        centre = prior.mean + common.mean[: len(shared)] @ rows
        freedom = _freedom(torch.tensor(common.freedom), scale, prior.sd)
        return Marginals(centre, scale, freedom, prior.bounds)

    @cached_property
    def _drawn(self) -> Tensor:
        """`[sampled case, draw, entry]` in Gaussian coordinates."""
        run, coupling = self._run, self._run.fits.coupling[self._run.fits.sampled]
        shape = run.draws.shape[1], coupling.shape[1]
        common = seeds.normal(shape, seeds.generator("coupling"), coupling.device)
        return run.prior.mean[run.entries] + (run.draws + common @ coupling) @ self._loadings

    def __repr__(self) -> str:
        return f"CasePosterior(reliable={self.reliable}, cases={len(self._run.cases.data)})"


def _freedom(of_noise: Tensor, scale: Tensor, prior_sd: Tensor) -> Tensor:
    """Satterthwaite's: the noise's estimate matters only as far as the data give the precision."""
    from_data = (1 - (scale / prior_sd).square()).nan_to_num(0.0).clamp_min(0)
    return (of_noise / from_data.square()).nan_to_num(math.inf, math.inf)
