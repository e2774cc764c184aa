"""Computes all the messages of a stage in an arena, for one chunk of rows after another."""

from collections.abc import Sequence

import numpy as np
from jax import lax

from ftjax._executors.interface import Array, Scaled
from ftjax._executors.xla import rescaling, rounds, scaled
from ftjax._executors.xla.assembly import ONE
from ftjax._executors.xla.choices import trace_back
from ftjax._executors.xla.formats import Entries, Narrow
from ftjax._executors.xla.leaves import Chunk, readers
from ftjax._executors.xla.operations import Operations
from ftjax._executors.xla.stage import Stage
from ftjax._executors.xla.stores import Group, Results, Stored, ratio
from ftjax._executors.xla.walks import Box, lookup, spell
from ftjax._schedule.steps import Schedule


class Machine:
    """Making one traces the work that all chunks share."""

    def __init__(self, stage: Stage, first_row: Chunk, room: int, on_cpu: bool) -> None:
        self._stage, self._first_row, self._on_cpu = stage, first_row, on_cpu
        self._rounds = rounds.Rounds(stage.program, stage.numbers, room)
        self._varying = readers(stage.messages, stage.varying, stage.numbers)
        self._taken = [
            places_of(stage, large.taken) if large.taken else None for large in stage.large
        ]

    def new_arena(self, rows: int) -> Entries:
        stage, program = self._stage, self._stage.program
        is_one = lax.broadcasted_iota(np.int32, (program.entries, rows), 0) == ONE
        arena = stage.numbers.from_truths(is_one)
        for first, read in readers(stage.messages, stage.shared, stage.numbers):
            arena = rounds.write(arena, program.addresses[first], read(self._first_row))
        return arena

    def run(self, arena: Entries, chunk: Chunk) -> Entries:
        stage, numbers, addresses = self._stage, self._stage.numbers, self._stage.program.addresses
        for first, read in self._varying:
            arena = rounds.write(arena, addresses[first], read(chunk))
        if not isinstance(numbers, Narrow):
            return self._rounds.run(0, arena)
        operations = Operations(numbers, stage.messages, stage.direct, chunk, self._on_cpu)
        for phase, (large, taken) in enumerate(zip(stage.large, self._taken, strict=True)):
            arena = self._rounds.run(phase, arena)
            if large.taken:
                operations.take(large.taken, rounds.read(arena, taken))
            operations.run(large.steps, stage.scales.factors, apart=True)
            for m in large.put:
                arena = rounds.write(arena, addresses[m], operations.joined([operations.read(m)]))
        return arena


class Reader:
    """Reads the results from an arena. Making one traces the work that all chunks share."""

    def __init__(
        self, schedule: Schedule, stage: Stage, groups: list[Group], weighted: bool
    ) -> None:
        self._schedule, self._stage, self._groups = schedule, stage, groups
        self._is_plain = isinstance(stage.numbers, Narrow) and not weighted
        self._entries = [
            rounds.locate(stage.program, lookup(stage.addresses(g.messages), g.owners) + g.within)
            for g in groups
        ]

    def __call__(self, arena: Entries, chunk: Chunk) -> Results:
        schedule, stage, sums = self._schedule, self._stage, None
        if stage.scales.factors:
            assert isinstance(stage.numbers, Narrow)
            factors = rounds.read(arena, _first_places(stage, stage.scales.factors))
            sums = rescaling.accumulated(stage.scales, stage.numbers.logarithm(factors))

        def whole(places: Array, messages: Sequence[int], owners: Array) -> Scaled:
            entries = self._read(arena, places)
            return rescaling.undone(stage.scales, sums, entries, messages, owners)

        stored = []
        for group, places in zip(self._groups, self._entries, strict=True):
            if group.normalise:
                stored.append(self._normalised(arena, group, places))
            else:
                entries = whole(places, group.messages, group.owners)
                stored.append(Stored(*entries, lax.is_finite(entries.mantissa.sum(0))))
        total = whole(
            _first_places(stage, [schedule.total]), [schedule.total], np.zeros(1, np.int32)
        )
        states = trace_back(stage, schedule.cards, arena, chunk) if schedule.traceback else None
        return Results(scaled.each(lambda part: part[0], total), stored, states)

    def _normalised(self, arena: Entries, group: Group, places: Array) -> Stored:
        sums = _first_places(self._stage, [self._stage.sums[m] for m in group.messages])
        is_finite = lax.is_finite(self._read(arena, sums).mantissa.sum(0))
        above, below = self._read(arena, places), self._read(arena, lookup(sums, group.owners))
        if self._is_plain:
            return Stored(ratio(above.mantissa, below.mantissa), None, is_finite)
        if isinstance(self._stage.numbers, Narrow):  # The quotient might be too small for a float.
            below = scaled.normalised(*below)
        quotient = ratio(above.mantissa, below.mantissa)
        return Stored(quotient, above.exponent - below.exponent, is_finite)

    def _read(self, arena: Entries, places: Array) -> Scaled:
        """Entries that are right but for one power of two for each message and row."""
        return self._stage.numbers.to_scaled(rounds.read(arena, places))


def places_of(stage: Stage, messages: Sequence[int]) -> Array:
    """Where the entries of the messages lie in the arena, end to end."""
    addresses = stage.program.addresses
    boxes = [Box((stage.messages[m].size,), (addresses[m], 0), (1,), (0,)) for m in messages]
    return rounds.locate(stage.program, spell(boxes)[1])


def _first_places(stage: Stage, messages: Sequence[int]) -> np.ndarray:
    return rounds.locate(stage.program, stage.addresses(messages))
