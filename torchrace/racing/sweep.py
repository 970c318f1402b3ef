"""Run every heat of a plan on an executor, in slices, saving and reporting as they come back."""

import time
from collections import Counter
from collections.abc import Iterable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from itertools import product

import numpy as np

from torchrace.racing.executors import Executor
from torchrace.racing.folder import RunFolder
from torchrace.racing.heat import Heat, Status
from torchrace.racing.plan import HeatId, Plan

SAVING_SHARE = 0.01  # of the time, at most, goes to checkpoints of unfinished heats


class Listener:
    """Hears of every heat that was restored or has advanced."""

    def heat_changed(self, heat: Heat) -> None:
        raise NotImplementedError

    def heat_restored(self, heat: Heat) -> None:
        self.heat_changed(heat)


class Sweep:
    def __init__(
        self, plan: Plan, folder: RunFolder, executor: Executor, listeners: Iterable[Listener]
    ) -> None:
        self.plan, self.folder, self.executor = plan, folder, executor
        self.listeners = list(listeners)
        self.order = folder.heat_ids()
        self.heats = folder.load_heats()
        self.running: dict[Future[Heat], HeatId] = {}
        self.unsaved: set[HeatId] = set()
        self.next_save: dict[HeatId, float] = {}

    def run(self) -> None:
        for heat, listener in product(self.heats.values(), self.listeners):
            listener.heat_restored(heat)
        waiting = [i for i in self.order if i not in self.heats or not self.heats[i].finished]
        changed: list[Heat] = []
        try:
            while waiting or self.running:
                # Where slices run in the background, they start before the listeners' turn.
                if not self.executor.background:
                    self._announce(changed)
                capacity = self.executor.capacity()
                while len(self.running) < capacity and (identity := self._pick(waiting)):
                    waiting.remove(identity)
                    self._submit(identity)
                self._announce(changed)
                for future in wait(self.running, 1.0, FIRST_COMPLETED).done:
                    del self.running[future]
                    heat = future.result()
                    self._keep(heat)
                    if not heat.finished:
                        waiting.insert(0, heat.id)
                    changed.append(heat)
            self._announce(changed)
        finally:
            for heat in self.executor.drain(self.running):
                self.heats[heat.id] = heat
                self.unsaved.add(heat.id)
            for identity in self.unsaved:
                self.folder.save_heat(self.heats[identity])

    def _pick(self, waiting: list[HeatId]) -> HeatId | None:
        """With pruning, a method's heats take turns, so that each bound is the same every time."""
        busy = Counter(identity.label for identity in self.running.values())
        if not self.plan.prune:
            return next(iter(waiting), None)
        choice = min(waiting, key=lambda identity: busy[identity.label], default=None)
        return choice if choice and (self.executor.eager or not busy[choice.label]) else None

    def _submit(self, identity: HeatId) -> None:
        allowance = self._allowance(identity) if self.plan.prune else None
        self.running[self.executor.submit(self.heats.get(identity, identity), allowance)] = identity

    def _allowance(self, identity: HeatId) -> list[float] | None:
        """What this block may cost at each target before its size cannot be the method's best."""
        blocks: dict[int, list[Heat]] = {}
        for other, heat in self.heats.items():
            if other.label == identity.label and heat.finished:
                blocks.setdefault(other.members, []).append(heat)
        best, spent = np.full(len(self.plan.rules.targets), np.inf), 0
        for members, heats in blocks.items():
            status = np.concatenate([heat.record["status"].numpy() for heat in heats])
            cost = sum(heat.record["cost"].numpy().sum(0) for heat in heats)
            if members == identity.members:
                spent = cost
                if (status == Status.PRUNED).any():
                    return [-1.0] * len(best)
            elif len(status) == self.plan.trials:
                # Only a size that mostly succeeds is sure to rank above any dearer one.
                sound = 2 * (status == Status.REACHED).sum(0) >= len(status)
                sound &= ~(status == Status.PRUNED).any(0)
                best = np.where(sound, np.minimum(best, cost), best)
        return (best - spent).tolist() if np.isfinite(best).all() else None

    def _keep(self, heat: Heat) -> None:
        self.heats[heat.id] = heat
        self.unsaved.add(heat.id)
        started = time.monotonic()
        cheap_to_repeat = self.executor.problem.model.fused
        if heat.finished or not cheap_to_repeat or started >= self.next_save.get(heat.id, 0):
            self.folder.save_heat(heat)
            self.unsaved.discard(heat.id)
            self.next_save[heat.id] = started + (time.monotonic() - started) / SAVING_SHARE

    def _announce(self, changed: list[Heat]) -> None:
        for heat, listener in product(changed, self.listeners):
            listener.heat_changed(heat)
        changed.clear()
