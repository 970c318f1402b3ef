"""The outputs of a round, which wait on the disk until the heat that has heard them is saved.

Fitting an emulator to a round may take minutes, and a kill meanwhile must not cost its runs.
"""

import hashlib

import torch
from torch import Tensor

from torchrace.engine.folder import RunFolder
from torchrace.problem.problem import Problem

FOLDER = "receipts"


class Receipts:
    def __init__(self, folder: RunFolder) -> None:
        self.folder, self.heard = folder, list[str]()

    def forward(self, problem: Problem, points: Tensor, generator: torch.Generator) -> Tensor:
        """As `problem.forward`, for `[run, n_u]` points, but no round is ever made twice."""
        if not len(points):
            return problem.forward(points, generator)
        draws = problem.model.draw(len(points), generator, problem.device)
        asked = b"".join(each.numpy(force=True).tobytes() for each in (points, draws))
        self.heard.append(name := f"{FOLDER}/{hashlib.sha256(asked).hexdigest()[:16]}.npz")
        if saved := self.folder.read(name):
            return torch.tensor(saved["outputs"], device=problem.device)
        outputs = problem.run(points, draws)
        self.folder.write(name, {"outputs": outputs.numpy(force=True)})
        return outputs

    def discard(self) -> None:
        """The heat has been saved."""
        while self.heard:
            self.folder.remove(self.heard.pop())
