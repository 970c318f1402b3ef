from dataclasses import dataclass
import math
import torch
from torchrace.methods import algebra
from torchrace.methods.base import AskTellMethod


@dataclass
class Auto(AskTellMethod):
    share: float = 0.33
    spread: float = 0.5
    window: int = 5
    c: float = 0.5
    power: float = 2.0
    decay: float = 0.7
    mu: float = 0.1
    beta: float = 0.3
    bend: float = 0.3
    grow: float = 0.1
    floor: float = 1.0
    down: float = 0.5
    up: float = 1.3
    base: int = 3
    project: bool = False
    centre: bool = True

    def members(self, unknowns, data):
        return self.base + round(self.share * min(unknowns, 300) + 0.1)

    def init(self, task, generator):
        T, n = task.trials, task.unknowns
        xi = algebra.exact_normal((T, task.members - 1, n), generator, task.device)
        z = xi.new_zeros
        return {"batch": torch.cat([z(T, 1, n), self.spread * xi], 1), "s": z(T) + self.spread,
                "points": z(T, 0, n), "misfits": z(T, 0, task.data), "weights": z(T, 0), "it": z(T)}

    def ensemble(self, state):
        return state["batch"]

    def tell(self, state, misfits, generator):
        T, M, d = misfits.shape
        n = state["batch"].shape[-1]
        rms = misfits.square().mean(-1).sqrt()
        here = rms[:, 0]
        bend = (misfits[:, 0] - misfits[:, 1:].mean(1)).square().mean(-1).sqrt()
        keep = self.window * M
        w = 1 / (1 + (self.c * rms) ** self.power)
        P = torch.cat([state["points"], state["batch"]], 1)[:, -keep:]
        F = torch.cat([state["misfits"], misfits], 1)[:, -keep:]
        W = torch.cat([self.decay * state["weights"], w], 1)[:, -keep:]
        v = (W / W.sum(1, keepdim=True))[..., None]
        J = torch.cat([F, P], -1)
        mean = v.mT @ J
        A = v.sqrt() * (J - mean)
        X, G = A[..., d:], A[..., :d]
        basis, slopes = algebra.regress(X, G)
        if self.project:
            A = torch.cat([X @ basis.mT @ slopes, X], -1)
        k = (1 / (self.mu * here.clamp_min(1) ** 2)).sqrt()[:, None, None]
        m = mean[..., d:] - algebra.kalman_step(X, k * A, k * mean)
        ratio = (self.floor + self.bend * here) / bend
        s = (state["s"] * ratio.sqrt().clamp(self.down, self.up)).clamp(max=self.spread)
        tau2 = self.beta * d * here.clamp_min(1) ** 2
        it = int(state["it"][0]) + 1
        M0 = self.members(n, d)
        M = min(round(M0 * (1 + self.grow * max(0, it - 3))), max(2 * M0, n + 3))
        xi = algebra.exact_normal((T, M - 1, n), generator, P.device)
        L = algebra.cholesky(slopes @ slopes.mT * (s**2 / tau2)[:, None, None], 1.0)
        cc = xi @ basis.mT
        xi = xi + (torch.linalg.solve_triangular(L, cc, upper=False, left=False) - cc) @ basis
        batch = torch.cat([m, m + s[:, None, None] * xi], 1)
        return {"batch": batch, "s": s, "points": P, "misfits": F, "weights": W, "it": state["it"] + 1}
