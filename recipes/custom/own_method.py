"""A method of your own: the cross-entropy method, which refits a Gaussian to its best members.

Methods work in whitened coordinates: the prior is N(0, I), and misfits have N(0, I) noise.
A state is a dict of tensors whose first dimension is the trial.
"""

from typing import Any

import torch
from torch import Tensor

State = dict[str, Tensor]


class CrossEntropy:
    def __init__(self, elite_share: float = 0.25) -> None:
        self.elite_share = elite_share

    def init(self, task: Any, generator: torch.Generator) -> State:
        shape = (task.trials, task.members, task.unknowns)
        points = torch.randn(shape, generator=generator, dtype=torch.float64, device=task.device)
        return {"points": points}

    def ask(self, state: State) -> Tensor:
        """The `[trial, member, unknown]` points to run."""
        return state["points"]

    def tell(self, state: State, misfits: Tensor, generator: torch.Generator) -> State:
        """`misfits` is `[trial, member, data]`; a failed run's row is not finite."""
        points = state["points"]
        loss = (misfits.square().sum(-1) + points.square().sum(-1)).nan_to_num(torch.inf)
        count = max(2, round(self.elite_share * points.shape[1]))
        elite = points.take_along_dim(loss.argsort(1)[:, :count, None], 1)
        spread = (elite.std(1, keepdim=True) + points.std(1, keepdim=True)) / 2
        noise = torch.empty_like(points).normal_(generator=generator)
        return {"points": elite.mean(1, keepdim=True) + spread * noise}
