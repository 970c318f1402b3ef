"""Run every heat of a plan on an executor, in slices, saving and reporting as they come back."""

import time
from collections.abc import Iterable
from concurrent.futures import Future
from dataclasses import replace
from itertools import product

from torchrace.engine.executors import Executor
from torchrace.engine.folder import RunFolder
from torchrace.engine.heat import Heat, HeatId
from torchrace.engine.plan import Allowance, Plan

SAVING_SHARE = 0.01
"""At most this share of the time goes to checkpoints of unfinished heats."""
WAITING_BYTES = 2**28
"""The states of heats that wait for their turn may take this much memory."""


class Listener:
    """Hears of every heat that was restored or has advanced."""

    def heat_changed(self, heat: Heat) -> None:
        raise NotImplementedError

    def heat_restored(self, heat: Heat) -> None:
        self.heat_changed(heat)


class Driver:
    def __init__(
        self,
        plan: Plan,
        folder: RunFolder,
        executor: Executor,
        listeners: Iterable[Listener],
        order: list[HeatId],
    ) -> None:
        self.plan, self.folder, self.executor = plan, folder, executor
        self.listeners = list(listeners)
        self.order = order
        self.heats: dict[HeatId, Heat] = {}
        self.shelved: set[HeatId] = set()  # The states of these heats are on the disk alone.
        self.running: dict[Future[Heat], HeatId] = {}
        self.ahead: dict[HeatId, tuple[Allowance, Future[Heat]]] = {}
        self.unsaved: set[HeatId] = set()
        self.next_save: dict[HeatId, float] = {}
        for identity in order:
            if heat := folder.load_heat(identity, plan.policy.record_type):
                self.heats[identity] = heat
                self._make_room(identity)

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
                while len(self.running) < self.executor.capacity() and (
                    identity := self._pick(waiting)
                ):
                    waiting.remove(identity)
                    self._submit(identity)
                if self.executor.runs_ahead:
                    self._run_ahead(waiting)
                self._announce(changed)
                for future in self.executor.ended(self.running):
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
        running = list(self.running.values())
        return self.plan.policy.pick(self.plan, waiting, running, self.heats, self.executor.eager)

    def _submit(self, identity: HeatId) -> None:
        allowance = self.plan.policy.allowance(self.plan, identity, self.heats)
        if identity in self.ahead:
            expected, future = self.ahead.pop(identity)
            if expected == allowance:
                self.running[future] = identity
                return
            future.cancel()
        heat = self.heats.get(identity)
        if identity in self.shelved:
            heat = self.folder.load_heat(identity, self.plan.policy.record_type)
        self.running[self.executor.submit(heat or identity, allowance)] = identity

    def _run_ahead(self, waiting: list[HeatId]) -> None:
        """Begin the next slice of each paused heat.

        It counts only when its turn comes, and only if its allowance is then still the same.
        """
        for identity in waiting:
            paused = identity in self.heats and identity not in self.shelved
            if paused and identity not in self.ahead and self.executor.capacity():
                allowance = self.plan.policy.allowance(self.plan, identity, self.heats)
                future = self.executor.submit(self.heats[identity], allowance)
                self.ahead[identity] = allowance, future

    def _keep(self, heat: Heat) -> None:
        self.heats[heat.id] = heat
        self.unsaved.add(heat.id)
        self.shelved.discard(heat.id)
        started = time.monotonic()
        cheap_to_repeat = self.executor.problem.model.fused
        if heat.finished or not cheap_to_repeat or started >= self.next_save.get(heat.id, 0):
            self.folder.save_heat(heat)
            self.unsaved.discard(heat.id)
            if self.executor.receipts:
                self.executor.receipts.discard()
            self.next_save[heat.id] = started + (time.monotonic() - started) / SAVING_SHARE
        self._make_room(heat.id)

    def _make_room(self, latest: HeatId) -> None:
        """A sweep has all its sizes under way at once, and their states may be large."""
        held = 0
        for identity, heat in self.heats.items():
            if heat.finished or identity == latest or identity in self.running.values():
                continue
            size = sum(tensor.nbytes for tensor in heat.state.values())
            if held + size <= WAITING_BYTES:
                held += size
            elif size:
                if identity in self.unsaved:
                    self.folder.save_heat(heat)
                    self.unsaved.discard(identity)
                self.heats[identity] = replace(heat, state={})
                self.shelved.add(identity)

    def _announce(self, changed: list[Heat]) -> None:
        for heat, listener in product(changed, self.listeners):
            listener.heat_changed(heat)
        changed.clear()
