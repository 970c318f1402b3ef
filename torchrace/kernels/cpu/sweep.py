"""An RK4 step on a ring of like sites, with several stages in one sweep along the ring.

A site's tendency needs only a few neighbours. So each stage can trail the one before it by a few
sites, and take its inputs from registers. The state is then read and written once in a step, where
a pass for each stage would read and write it four times.

Each stage begins a few sites further round the ring than the last, where its inputs first exist.
It ends on the sites that it skipped, with values that were kept from the start, so no site is
computed twice.

The tendency is split as t(y) + F, where the forcing F stays the same through a run. The step is

    y₂ = z + dt F / 2 + dt t(z) / 2        y₃ = z + dt F / 2 + dt t(y₂) / 2
    y₄ = z + dt F + dt t(y₃)               z ← y₄ + dt (t(z) + 2 t(y₂) - 4 t(y₃) + t(y₄)) / 6

which adds the forcing twice, where the textbook's form adds it four times.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from torchrace.kernels.cpu.assembly import Bundle, Function
from torchrace.kernels.cpu.passes import Body, Column
from torchrace.kernels.graph.nodes import Ids
from torchrace.kernels.schedule import STAGES

MOST_OPERATIONS = 40
"""With more operations for each site, arithmetic sets the pace and a sweep saves nothing."""
SPARE_REGISTERS = 6
"""A sweep leaves these for the step's length, its fractions, and values in passing."""
UNROLLED = 4
"""Sites in one turn of the loop. A window of four values is then back in its own registers."""
_WEIGHTS = (1, 2, -4, 1)  # These are the factors of the four tendencies in the last equation.


class Neighbour(NamedTuple):
    """One of the state's variables, so many sites ahead of the site that is being computed."""

    field: int
    offset: int


class Rows(NamedTuple):
    """The first row of memory of each buffer that a step uses."""

    state: int
    argument: int  # This and the next carry a stage's results from one sweep to another.
    total: int
    sums: int


@dataclass(frozen=True)
class Ring:
    """A tendency that has one rule for all sites, each of which has one or more fields."""

    body: Body
    neighbours: dict[int, Neighbour]  # These are the body's columns that read the state.
    fields: list[tuple[int, int | None]]  # The body's steps that give each field's t and F.
    sites: int
    behind: int
    ahead: int
    stages_at_once: int

    @classmethod
    def of(cls, body: Body, state: int, size: int, registers: int) -> Self | None:
        """None if it is no ring, or too large to sweep. The state has `size` rows from `state`."""
        places = [body.columns[column].addresses for _, column in body.outputs]
        sites = len(places[0])
        firsts = [int(chosen[0]) for chosen in places]
        whole_fields = sorted(firsts) == list(range(0, size, sites))
        if body.weight > MOST_OPERATIONS or not whole_fields or (np.diff(places) != 1).any():
            return None
        if any(op == "lookup" for op, _ in body.steps):
            return None
        neighbours = {}
        for index in (index for index in body.loads if body.columns[index].fixed is None):
            if not (neighbour := _neighbour(body.columns[index].addresses - state, size)):
                return None
            neighbours[index] = neighbour
        offsets = [0, *(neighbour.offset for neighbour in neighbours.values())]
        behind, ahead = -min(offsets), max(offsets)
        # A stage holds a window of each field, and its share of the sum until the next one comes.
        held = len(places) * (behind + 2 * ahead + 1)
        fitting = [count for count in (4, 2) if count * held + SPARE_REGISTERS <= registers]
        if not fitting or sites < len(STAGES) * (behind + ahead + 1):
            return None
        fields = [_without_forcing(body, body.outputs[index][0]) for index in np.argsort(firsts)]
        return cls(body, neighbours, fields, sites, behind, ahead, fitting[0])

    def can_sample(self, terms: Body, state: int) -> bool:
        """Whether each site's terms of the running sums need no other site's values."""
        moving = np.array([column.addresses for column in terms.columns if column.fixed is None])
        if moving.shape[1] != self.sites or any(op == "lookup" for op, _ in terms.steps):
            return False
        read = [terms.columns[index] for index in terms.loads]
        firsts = np.array([column.addresses[0] for column in read if column.fixed is None])
        return bool((np.diff(moving) == 1).all() and not ((firsts - state) % self.sites).any())

    def step(self, code: Function, rows: Rows, dt: str, terms: Body | None = None) -> None:
        """Advance the state by `dt`, and add the new state's `terms` to the running sums."""
        for first in range(0, len(STAGES), self.stages_at_once):
            _Sweep(self, code, range(first, first + self.stages_at_once), rows, dt, terms).emit()


def _without_forcing(body: Body, step: int) -> tuple[int, int | None]:
    """The two terms of a step that adds a fixed value to another; otherwise the step and None."""
    op, operands = body.steps[step]
    if op != "add" or not isinstance(operands, list):
        return step, None
    for rest, forcing in (operands, operands[::-1]):
        kind, source = body.steps[forcing]
        if isinstance(source, float) or (
            kind == "load" and body.columns[source[0]].fixed is not None
        ):
            return rest, forcing
    return step, None


def _neighbour(places: Ids, size: int) -> Neighbour | None:
    """What a column reads, given its `[site]` places in the state, if all sites read alike."""
    sites = len(places)
    fields, offsets = places // sites, (places - np.arange(sites) + sites // 2) % sites - sites // 2
    alike = not np.ptp(fields) and not np.ptp(offsets) and 0 <= places[0] < size
    return Neighbour(int(fields[0]), int(offsets[0])) if alike else None


class _Name(NamedTuple):
    """A value that one stage leaves for the next: y, the sum of the t, or z + dt F / 2."""

    kind: str
    stage: int
    field: int
    site: int


class _Sweep:
    """At each tick, every stage moves on by one site. The ticks in the middle form a loop."""

    def __init__(
        self, ring: Ring, code: Function, stages: range, rows: Rows, dt: str, terms: Body | None
    ) -> None:
        self.ring, self.code, self.stages, self.rows = ring, code, stages, rows
        self.dt, self.terms = dt, terms
        self.values: dict[_Name, Bundle] = {}
        self.counter = ""  # LLVM's name for the turns so far, while the loop is being written.
        # One site more than is needed makes the stages of a tick independent, which hides latency.
        self.lag = ring.ahead + 1

    def emit(self) -> None:
        ring, code = self.ring, self.code
        filled = (len(self.stages) - 1) * (self.lag + ring.behind) + ring.behind + self.lag
        turns = max(0, ring.sites - ring.ahead - filled) // UNROLLED
        self._ticks(0, filled)
        if turns > 1:
            self._loop(filled, turns)
        end = ring.sites + filled
        self._ticks(filled + UNROLLED * turns * (turns > 1), end)
        code.forget()

    def _loop(self, first: int, turns: int) -> None:
        code, before = self.code, self.values
        cells = {name: code.variable() for name in before if self._is_needed(name, first)}

        def save(moved: int) -> None:
            for name, cell in cells.items():
                code.store(self.values[name._replace(site=name.site + moved)].values[0], cell)

        def restored(moved: int) -> dict[_Name, Bundle]:
            return {n._replace(site=n.site + moved): self._read(cell) for n, cell in cells.items()}

        save(0)
        with code.loop(turns) as self.counter:
            self.values = restored(0)
            self._ticks(first, first + UNROLLED)
            save(UNROLLED)
        self.counter, self.values = "", before | restored(turns * UNROLLED)

    def _site(self, stage: int, tick: int) -> int:
        return tick - self.lag * (stage - self.stages[0])

    def _is_needed(self, name: _Name, tick: int) -> bool:
        """Whether its stage has yet to pass it."""
        reach = self.ring.behind if name.kind == "argument" else 0
        return name.site >= self._site(name.stage, tick) - reach

    def _ticks(self, first: int, end: int) -> None:
        for tick in range(first, end):
            for stage in reversed(self.stages):
                start = self.ring.behind * (stage - self.stages[0] + 1)
                if start <= (site := self._site(stage, tick)) < start + self.ring.sites:
                    self._advance(stage, site)

    def _advance(self, stage: int, site: int) -> None:
        ring, dt = self.ring, Bundle(self.code, [self.code.from_double(self.dt)])
        steps = ring.body.evaluated(self._loader(stage, site), 1)
        for field, (rest, forcing) in enumerate(ring.fields):
            name = partial(_Name, stage=stage, field=field, site=site)
            state, total = self._row(self.rows.state + field * ring.sites, site), steps[rest]
            if stage:
                # Doubling by a sum uses the adders, while the multipliers set the pace.
                weighted = total + total if _WEIGHTS[stage] == 2 else _WEIGHTS[stage] * total
                total = self._value(name("total")) + weighted
            if stage == len(STAGES) - 1:
                self.code.store(
                    (self._value(name("argument")) + dt * (1 / 6) * total).values[0], state
                )
                continue
            length = dt * STAGES[stage + 1]
            if stage == 1:
                forced = self._value(name("forced"))
            else:
                forced = self._read(state) if stage else self._value(name("argument"))
                forced = forced if forcing is None else forced + length * steps[forcing]
            self._leave(name("argument"), forced + length * steps[rest])
            self._leave(name("total"), total)
            if stage == 0:
                self._leave(name("forced"), forced)
        if self.terms and stage == len(STAGES) - 1:
            self._sample(self.terms, site)

    def _leave(self, name: _Name, value: Bundle) -> None:
        """Hand a value on to the next stage, through memory if that is in another sweep."""
        if name.stage == self.stages[-1]:
            first = getattr(self.rows, name.kind) + name.field * self.ring.sites
            self.code.store(value.values[0], self._row(first, name.site))
        else:
            self.values[name._replace(stage=name.stage + 1, site=name.site % self.ring.sites)] = (
                value
            )

    def _sample(self, terms: Body, site: int) -> None:
        self.code.forget()  # The site's state has just been written.
        values = terms.evaluated(lambda index: [self._own(terms.columns[index], site)], 1)
        for step, column in terms.outputs:
            row = self._row(self.rows.sums + int(terms.columns[column].addresses[0]), site)
            self.code.store((self._read(row) + values[step]).values[0], row)

    def _loader(self, stage: int, site: int) -> Callable[[int], Sequence[str]]:
        def load(index: int) -> Sequence[str]:
            if neighbour := self.ring.neighbours.get(index):
                name = _Name("argument", stage, neighbour.field, site + neighbour.offset)
                return self._value(name).values
            return [self._own(self.ring.body.columns[index], site)]

        return load

    def _own(self, column: Column, site: int) -> str:
        """This site's value of a column."""
        if column.fixed is None:
            return self.code.load(self._row(int(column.addresses[0]), site))
        if not np.ptp(column.addresses):
            address = self.code.address(column.shared, ("", column.addresses[:1]))
            return self.code.read(address, column.uniform)
        return self.code.load(self._row(int(self.ring.body.memory.copy(column.fixed)[0]), site))

    def _value(self, name: _Name) -> Bundle:
        """The first stage of a sweep reads it from memory; the others find it in a register."""
        name = name._replace(site=name.site % self.ring.sites)
        if name not in self.values:
            assert name.stage == self.stages[0]
            first = getattr(self.rows, name.kind) if name.stage else self.rows.state
            row = self._row(first + name.field * self.ring.sites, name.site)
            self.values[name] = self._read(row)
        return self.values[name]

    def _row(self, first: int, site: int) -> str:
        moving = [(self.counter, UNROLLED)] if self.counter else []
        return self.code.row("%memory", first + site % self.ring.sites, *moving)

    def _read(self, address: str) -> Bundle:
        return Bundle(self.code, [self.code.load(address)])
