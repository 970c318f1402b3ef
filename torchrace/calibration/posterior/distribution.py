"""The posterior as users see it: by name, in physical units."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import special
from torch import Tensor

from torchrace import limits, seeds, trialwise
from torchrace.calibration.fit import Fit, Spread, Way
from torchrace.calibration.posterior.replicates import Replicator
from torchrace.calibration.posterior.sampler import effective_size
from torchrace.errors import InputError
from torchrace.models.seeding import seeded
from torchrace.problem.fitted import Fitted
from torchrace.problem.prior import PriorMap

CHAINS, CHAIN_LENGTH = 4, 1000
"""ArviZ gets so many chains of so many draws."""
MOST_COMPARED = 300
"""Of more unknowns than this, only those that the data narrow most are compared."""
STRONG, LINKED = 0.5, 0.05
"""A correlation is worth printing from the first size, and joins a group from the second."""
HARDLY_NARROWED, SHARP_ALONE = 3, 5
"""A member of a group is narrowed by less than the first factor, but would be narrowed by the
second factor more if the others were known."""
NOISE_NODES, NOISE_TAIL = 64, 1e-7
"""The quadrature over the noise's variance has so many nodes, and omits this probability."""
NODES = torch.linspace(-9, 9, 73, dtype=torch.float64)
"""These are the nodes of the quadrature over a standard normal variable."""
BLENDED = 0.4
"""This is h, the share of a further draw that is new. With more, the model's curvature would show,
which each member has been fitted around."""
BISECTIONS = 40
"""So many bisections give twelve digits."""


class Posterior(ABC):
    """A calibration's error bars. Values are by name, in physical units, shaped like `parameters`.

    Attributes:
        reliable: Whether it passed its checks; if not, a warning says why.
        emulated: Whether it was sampled on an emulator, and not on the model itself.
        effective_sample_size: Of a sampled posterior; otherwise None.
    """

    effective_sample_size: float | None = None

    def __init__(self, fit: Fit, prior: PriorMap, replicator: Replicator) -> None:
        """The `fit` is one trial without the trial dimension, and the `prior` was searched."""
        assert fit.spread
        self.linear: Spread = fit.spread
        self.prior, self._searched, self._replicator = prior.extended(fit.joined), prior, replicator
        self.reliable = bool(fit.reliable)
        self.emulated = int(fit.way) in (Way.EMULATED, Way.TABLE)
        self.fitted = Fitted(None, prior)  # A result gives it the model.

    @property
    def mean(self) -> dict[str, Any]:
        """The means, by name."""
        return self.prior.layout.named(self.moments[0].numpy())

    @property
    def sd(self) -> dict[str, Any]:
        """The standard deviations, by name."""
        return self.prior.layout.named(self.moments[1].numpy())

    @property
    def narrowing(self) -> dict[str, Any]:
        """How many times as narrow as its prior each parameter is, in Gaussian coordinates."""
        return self.prior.layout.named(self.narrowings.numpy())

    @property
    def narrowings(self) -> Tensor:
        """The same as `[n_u]`; one for a fixed parameter."""
        return (self.prior.sd / self.gaussian_sd).where(self.prior.sd > 0, 1)

    @property
    def together(self) -> list[list[str]]:
        """Groups of parameters of which the data determine only a blend."""
        labels = self.prior.layout.labels()
        return [[labels[index] for index in group] for group in self.acting_together()]

    @property
    def _compared(self) -> Tensor:
        listed = torch.tensor(self.prior.listed, dtype=torch.int64)
        return (
            listed[self.narrowings[listed].argsort(descending=True)[:MOST_COMPARED]].sort().values
        )

    def strongest_correlations(self, count: int) -> list[tuple[int, int, float]]:
        """Up to `count` pairs of unknowns with their correlation, the strongest first."""
        chosen = self._compared
        first, second = torch.triu_indices(len(chosen), len(chosen), 1)
        values = self.correlations(chosen)[first, second]
        order = values.abs().argsort(descending=True)[:count]
        pairs = (part[order].tolist() for part in (chosen[first], chosen[second], values))
        return [pair for pair in zip(*pairs, strict=True) if abs(pair[2]) >= STRONG]

    def acting_together(self) -> list[list[int]]:
        """Groups of unknowns that each stay about as wide as the prior, though a blend is sharp."""
        chosen, linear, prior = self._compared, self.linear, self.prior
        if not prior.independent:  # The prior ties its unknowns together by design.
            return []
        loadings = (prior.colour(linear.axes) / prior.sd).nan_to_num(0.0)[:, chosen]
        alone = (1 + linear.data_precision @ loadings.square()).sqrt()
        tied = (self.narrowings[chosen] < HARDLY_NARROWED) & (
            alone > SHARP_ALONE * self.narrowings[chosen]
        )
        linked = (self.correlations(chosen).abs() > LINKED) & tied & tied[:, None]
        if not linked.any():
            return []
        from scipy.sparse.csgraph import connected_components  # This import is slow.

        count, labels = connected_components(linked.numpy())
        groups = [chosen[torch.from_numpy(labels == label)].tolist() for label in range(count)]
        return [group for group in groups if len(group) > 1]

    def interval(self, level: float = 0.95) -> dict[str, tuple[Any, Any]]:
        """By name: `(low, high)` of the central interval that holds the share `level`."""
        low, high = (self.prior.layout.named(end.numpy()) for end in self.ends(level))
        return {name: (low[name], high[name]) for name in low}

    def ends(self, level: float) -> Tensor:
        """The same as `[2, n_u]`."""
        require_level(level)
        return self.prior.to_physical(self._gaussian_ends(level)).sort(0).values

    @cached_property
    def correlation(self) -> NDArray[np.float64]:
        """`[n_u, n_u]` in Gaussian coordinates, in the order of `parameters`."""
        size = len(self.prior.mean)
        limits.require_dense(size, "the correlation")
        return self.correlations(torch.arange(size)).numpy()

    def correlations(self, chosen: Tensor) -> Tensor:
        """`[k, k]` among the `[k]` chosen unknowns."""
        covariance = self._covariance(chosen)
        sd = covariance.diagonal().sqrt()
        return (covariance / sd / sd[:, None]).nan_to_num(0.0).clamp(-1, 1).fill_diagonal_(1)

    def sample(self, count: int, seed: int = 0) -> dict[str, NDArray[np.float64]]:
        """By name: `[count, ...]` independent draws, the same for the same `seed`."""
        return self.prior.layout.split(self.draws(count, seed).numpy())

    def draws(self, count: int, seed: int = 0) -> Tensor:
        """The same as `[count, n_u]`."""
        require_count(count, len(self.prior.mean))
        generator = seeds.generator("posterior", int(seed))
        u = self.prior.from_white(self._white_draws(int(count), generator))
        tails = seeds.normal((len(u), self.prior.tail_size), generator, u.device)
        return self.prior.to_physical(self.prior.with_tails(u, tails))

    def predict(self, function: Callable[[Any], Any], count: int = 200, seed: int = 0) -> Any:
        """`[count, ...]`: the values of `function` at so many draws, the same for the same `seed`.

        It gets what the model gets, or a copy of the model's module. The result is a tensor if it
        returns tensors, a dict if it returns dicts, and otherwise an array. A network's draws
        include the prior's spread in the directions that were not searched.
        """
        draws = self.draws(count, seed)
        with torch.no_grad(), seeded(seeds.derive("predict", seed)):
            if self.fitted.takes_batches:
                return function(self.fitted.argument(draws))
            return stacked([function(self.fitted.argument(values)) for values in draws])

    def replicate(self, count: int, seed: int = 0) -> Any:
        """`[count, ...]` observations as the fit expects them, by group if there are any.

        They include the errors, and the observations that are missing. No new run is made: the
        outputs come from the fit's runs at its draws, or else are taken to be linear.
        """
        forms = self._replicator.setup.forms
        require_count(count, forms.size + len(self.prior.mean))
        generator = seeds.generator("replicates", int(seed))
        flat = self._replicator(self._white_draws(int(count), generator), generator)
        return forms.shaped(flat.numpy())

    def expected(self, count: int) -> Tensor:
        """The same as `[count, n_d]`, without the errors."""
        generator = seeds.generator("replicates", 0)
        return self._replicator.means(self._white_draws(count, generator), generator)

    @property
    def determined(self) -> dict[str, tuple[int, int]]:
        """By network: along how many directions the data at least halve the prior's variance, and
        how many were searched."""
        found, gain = {}, 1 - self.linear.widths() ** 2
        for block, span in self.prior.parts:
            if block.name and len(
                self.linear.axes
            ):  # The directions that have joined belong to all such blocks.
                axes = self.linear.axes
                axes = torch.cat([axes[:, span], axes[:, self._searched.rank :]], 1)
                gains = torch.linalg.eigvalsh(axes.T @ (gain[:, None] * axes))
                found[block.name] = int((gains >= 1 / 2).sum()), len(gains)
        return found

    def to_arviz(self) -> Any:
        """Draws as four chains; no more of them than the effective sample size."""
        try:
            import arviz
        except ImportError:
            raise InputError("to_arviz needs the `arviz` extra: pip install arviz") from None
        draws = max(4, int(min(CHAIN_LENGTH, (self.effective_sample_size or math.inf) / CHAINS)))
        chains = self.prior.layout.split(
            self.draws(CHAINS * draws).unflatten(0, (CHAINS, -1)).numpy()
        )
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=chains)
        return arviz.from_dict({"posterior": chains})

    def __repr__(self) -> str:
        return f"{type(self).__name__}(reliable={self.reliable}, unknowns={len(self.prior.mean)})"

    @cached_property
    def moments(self) -> tuple[Tensor, Tensor]:
        """The physical `[n_u]` means and standard deviations."""
        return self._moments()

    @property
    @abstractmethod
    def gaussian_sd(self) -> Tensor:
        """`[n_u]`."""

    @abstractmethod
    def _moments(self) -> tuple[Tensor, Tensor]: ...

    @abstractmethod
    def _gaussian_ends(self, level: float) -> Tensor: ...

    @abstractmethod
    def _covariance(self, chosen: Tensor) -> Tensor: ...

    @abstractmethod
    def _white_draws(self, count: int, generator: torch.Generator) -> Tensor: ...


def require_level(level: float) -> None:
    if not 0 < level < 1:
        raise InputError(f"expected a level between 0 and 1, such as 0.95, got {level!r}")


def require_count(count: int, size: int) -> None:
    if not isinstance(count, int | np.integer) or count < 1:
        raise InputError(f"expected a positive whole number of draws, got {count!r}")
    limits.require_memory(32 * count * size, f"{count:,} draws")


def stacked(values: list[Any]) -> Any:
    if isinstance(values[0], Mapping):
        return {name: stacked([value[name] for value in values]) for name in values[0]}
    return torch.stack(values).detach() if isinstance(values[0], Tensor) else np.array(values)


class LinearPosterior(Posterior):
    """A Gaussian; where the noise was estimated, a mixture of them over that estimate's error."""

    @cached_property
    def _noise(self) -> tuple[Tensor, Tensor]:
        """`[node, 1]` noise variances over the estimated one, and their `[node]` probabilities."""
        freedom = float(self.linear.freedom)
        if freedom == math.inf:
            return torch.ones(1, 1).double(), torch.ones(1).double()
        ends = np.log(freedom / special.chdtri(freedom, [NOISE_TAIL, 1 - NOISE_TAIL]))
        logs = torch.linspace(float(ends[0]), float(ends[1]), NOISE_NODES, dtype=torch.float64)
        return logs.exp()[:, None], (-freedom / 2 * (logs + (-logs).exp())).softmax(0)

    @cached_property
    def _loadings(self) -> Tensor:
        return self.prior.colour(self.linear.axes)

    @cached_property
    def _sds(self) -> Tensor:
        """`[node, n_u]`."""
        widths, loadings = self.linear.widths(self._noise[0]).square(), self._loadings.square()
        if self.linear.whole:
            return (widths @ loadings).sqrt()
        # Across the axes, the posterior is the prior.
        return (self.prior.sd.square() - (1 - widths) @ loadings).maximum(widths @ loadings).sqrt()

    @property
    def gaussian_sd(self) -> Tensor:
        return (self._noise[1] @ self._sds.square()).sqrt()

    def _moments(self) -> tuple[Tensor, Tensor]:
        centre = self.prior.from_white(self.linear.mean)
        if self.prior.bounds is None:
            return centre, self.gaussian_sd
        origin = self.prior.to_physical(centre)
        first, second = torch.zeros_like(origin), torch.zeros_like(origin)
        for node, weight in zip(NODES, (-NODES.square() / 2).softmax(0), strict=True):
            gaps = self.prior.to_physical(centre + node * self._sds) - origin
            first += weight * self._noise[1] @ gaps
            second += weight * self._noise[1] @ gaps.square()
        return origin + first, (second - first.square()).sqrt()

    def _gaussian_ends(self, level: float) -> Tensor:
        normal = float(special.ndtri((1 + level) / 2))
        low, high = normal * self._sds.amin(0), normal * self._sds.amax(0)
        for _ in range(BISECTIONS if len(self._sds) > 1 else 0):
            middle = (low * high).sqrt()
            inside = self._noise[1] @ (middle / self._sds / math.sqrt(2)).erf() < level
            low, high = middle.where(inside, low), high.where(inside, middle)
        return self.prior.from_white(self.linear.mean) + torch.stack([-low, low])

    def _covariance(self, chosen: Tensor) -> Tensor:
        loadings, prior = self._loadings[:, chosen], self.prior
        widths = (self._noise[1] @ self.linear.widths(self._noise[0]).square())[:, None]
        if self.linear.whole:
            return loadings.T @ (widths * loadings)
        if prior.independent:
            return prior.sd[chosen].square().diag() - loadings.T @ ((1 - widths) * loadings)
        root = prior.colour(torch.eye(prior.rank, dtype=torch.float64))[:, chosen]
        return root.T @ root - loadings.T @ ((1 - widths) * loadings)

    def _white_draws(self, count: int, generator: torch.Generator) -> Tensor:
        variances, shares = self._noise
        normal = torch.randn(count, len(self.linear.mean), generator=generator, dtype=torch.float64)
        variance = variances[torch.multinomial(shares, count, True, generator=generator)]
        mean, axes, widths = self.linear.mean, self.linear.axes, self.linear.widths(variance)
        if self.linear.whole:
            return mean + (normal * widths) @ axes
        return mean + normal + (normal @ axes.T * (widths - 1)) @ axes


class SampledPosterior(Posterior):
    """Weighted runs, or draws from an emulator."""

    def __init__(self, fit: Fit, prior: PriorMap, replicator: Replicator) -> None:
        super().__init__(fit, prior, replicator)
        assert fit.draws is not None and fit.shares is not None
        self.white, self._weights = trialwise.only([fit.draws, fit.shares], fit.shares > 0)
        self._gaussian = self.prior.from_white(self.white)
        if int(fit.way) not in (Way.MENDED, Way.MEMBERS):
            self.effective_sample_size = effective_size(self._weights)

    def _mean_and_sd(self, values: Tensor) -> tuple[Tensor, Tensor]:
        mean = values[0] + self._weights @ (values - values[0])  # A fixed one stays exact.
        return mean, (self._weights @ (values - mean).square()).sqrt()

    @property
    def gaussian_sd(self) -> Tensor:
        return self._mean_and_sd(self._gaussian)[1]

    def _moments(self) -> tuple[Tensor, Tensor]:
        return self._mean_and_sd(self.prior.to_physical(self._gaussian))

    def _gaussian_ends(self, level: float) -> Tensor:
        values, order = self._gaussian.T.sort()
        shares = values.new_tensor([(1 - level) / 2, (1 + level) / 2]).repeat(len(values), 1)
        places = torch.searchsorted(self._weights[order].cumsum(1).contiguous(), shares)
        return values.gather(1, places.clamp(max=values.shape[1] - 1)).T

    def _covariance(self, chosen: Tensor) -> Tensor:
        gaps = self._gaussian[:, chosen] - self._weights @ self._gaussian[:, chosen]
        return gaps.T @ (self._weights[:, None] * gaps)

    def _white_draws(self, count: int, generator: torch.Generator) -> Tensor:
        return self.white[torch.multinomial(self._weights, count, True, generator=generator)]


class MendedPosterior(SampledPosterior):
    """A few dozen draws that reproduce the data. They are too few for quantiles."""

    def _gaussian_ends(self, level: float) -> Tensor:
        half = float(special.stdtrit(len(self.white) - 1, (1 + level) / 2)) * self._gaussian.std(0)
        return self._gaussian.mean(0) + torch.stack([-half, half])


class EnsemblePosterior(MendedPosterior):
    """Members that have each been run. Further draws are members with a little of the others."""

    def acting_together(self) -> list[list[int]]:
        return []  # That needs a Jacobian.

    @cached_property
    def members(self) -> Tensor:
        """`[member, n_u]`, in physical units."""
        return self.prior.to_physical(self._gaussian)

    def _white_draws(self, count: int, generator: torch.Generator) -> Tensor:
        """x̄ + √(1 - h²) (x - x̄) + h Σ wⱼ (xⱼ - x̄) keeps the covariance (Liu and West 2001)."""
        size = len(self.white)
        chosen = torch.randperm(size, generator=generator)[torch.arange(count) % size]
        if count <= size:
            return self.white[chosen]
        weights = (
            torch.randn(count, size, generator=generator, dtype=torch.float64) * BLENDED / size**0.5
        )
        own = torch.nn.functional.one_hot(chosen, size).double()
        weights += math.sqrt(1 - BLENDED**2) * own
        weights += (1 - weights.sum(1, True)) / size
        return own.where(torch.arange(count)[:, None] < size, weights) @ self.white


def posterior_of(fit: Fit, prior: PriorMap, replicator: Replicator) -> Posterior:
    kinds: dict[Way, Callable[..., Posterior]] = {
        Way.LINEAR: LinearPosterior,
        Way.MENDED: MendedPosterior,
        Way.MEMBERS: EnsemblePosterior,
    }
    return kinds.get(Way(int(fit.way)), SampledPosterior)(fit, prior, replicator)
