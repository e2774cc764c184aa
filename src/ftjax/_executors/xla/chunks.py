"""Runs a schedule over all rows, a chunk at a time.

Much work is first tried in plain floats, and only the rows that leave their range are redone with
an exponent beside each entry. Little work goes straight to that format, and compiles sooner.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ftjax._executors.interface import Array, Inputs, Outputs, Settings, rows_of
from ftjax._executors.xla import phases, scaled, shared, sizes, stores
from ftjax._executors.xla.formats import Entries, Format, Narrow, Wide
from ftjax._executors.xla.leaves import chunk_of
from ftjax._executors.xla.machine import Machine, Reader
from ftjax._executors.xla.outputs import Progress, Window, Writer, nothing_yet
from ftjax._executors.xla.stage import Stage, lay_out
from ftjax._executors.xla.unrolled import Unrolled
from ftjax._garbage import uncollected
from ftjax._schedule.counts import products
from ftjax._schedule.steps import Contract, Schedule, Store

MUCH_WORK = 1 << 19
"""In products, over all rows."""

_FEWEST_ROWS = 8

_MOST_REDONE = 64
"""The rows of a chunk that is redone. Usually few rows are, and the rest of it is wasted."""


@uncollected()
def run(schedule: Schedule, inputs: Inputs, settings: Settings, on_cpu: bool = True) -> Outputs:
    dtype, rows = settings.dtype, rows_of(inputs)
    blank = nothing_yet(schedule, rows, dtype)
    if not rows:
        return blank.outputs
    inputs = jax.tree.map(jnp.asarray, inputs)
    schedule, inputs = shared.hoisted(schedule, inputs, settings, rows)
    job = _Job(schedule, inputs, settings.budget, rows, on_cpu)
    count = None if inputs.count is None else lax.clamp(np.int32(0), inputs.count, np.int32(rows))

    quick = job.quick(Narrow(dtype))
    if quick is None:
        return job.in_order(job.stage(Wide(dtype), rows), count, blank).outputs
    outputs, lost = job.in_order(quick, count, blank)
    if count is not None:
        lost &= lax.iota(np.int32, rows) < count
    return job.redo(job.stage(Wide(dtype), min(rows, _MOST_REDONE)), outputs, lost)


@dataclass(frozen=True)
class _Job:
    schedule: Schedule
    inputs: Inputs
    budget: int
    rows: int
    on_cpu: bool

    def quick(self, numbers: Narrow) -> Stage | Unrolled | None:
        """The way to run in plain floats, if there is one that pays."""
        schedule, rows = self.schedule, self.rows
        costs = [products(schedule.messages, s) for s in schedule.steps if isinstance(s, Contract)]
        # Rounds over few rows spend their time on indices, in either format.
        is_few = rows < _FEWEST_ROWS
        if sum(costs) * rows < MUCH_WORK or (is_few and max(costs) < phases.least_large(rows)):
            return None
        if sizes.unrolls(schedule, rows, self.on_cpu):
            unrolled = Unrolled(numbers, schedule, self.on_cpu)
            if unrolled.row_bytes <= self.budget:
                return unrolled
        stage = self.stage(numbers, rows)
        pays = not is_few or any(large.steps for large in stage.large)
        return stage if pays and stage.row_bytes <= self.budget else None

    def stage(self, numbers: Format, rows: int) -> Stage:
        schedule, breadth = self.schedule, sizes.breadth(rows, self.on_cpu)
        return lay_out(numbers, schedule.messages, schedule.steps, [schedule.total], rows, breadth)

    def in_order(
        self, stage: Stage | Unrolled, count: Array | None, progress: Progress
    ) -> Progress:
        """Run the first `count` rows. The last chunk steps back, so that all are of one size."""
        rows, width = self.rows, self._width(stage, self.rows)
        end = np.int32(rows) if count is None else count

        def window(number: Array) -> Window:
            if width == rows:
                return Window(
                    lambda array: array, lambda _, new: new, lax.iota(np.int32, rows) < end
                )
            start = lax.min(number * width, np.int32(rows - width))
            row = start + lax.iota(np.int32, width)
            return Window(
                lambda array: lax.dynamic_slice_in_dim(
                    array, start, width, allow_negative_indices=False
                ),
                lambda whole, new: lax.dynamic_update_slice_in_dim(
                    whole, new, start, 0, allow_negative_indices=False
                ),
                (row >= number * width) & (row < end),
            )

        chunks = None if width == rows else (end + (width - 1)) // width
        return self._sweep(stage, width, chunks, window, progress)

    def redo(self, stage: Stage, outputs: Outputs, lost: Array) -> Outputs:
        rows, count = self.rows, lost.sum(dtype=np.int32)
        width = self._width(stage, min(rows, _MOST_REDONE if self.on_cpu else 8 * _MOST_REDONE))

        def again(outputs: Outputs) -> Outputs:
            order = lax.sort(jnp.where(lost, lax.iota(np.int32, rows), rows))

            def window(number: Array) -> Window:
                position = number * width + lax.iota(np.int32, width)
                chosen = jnp.where(position < count, scaled.take(order, position), rows)
                return Window(
                    lambda array: scaled.take(array, chosen),
                    functools.partial(scaled.put_rows, chosen),
                    position < count,
                )

            chunks = None if width == rows else (count + (width - 1)) // width
            return self._sweep(stage, width, chunks, window, Progress(outputs, lost)).outputs

        return lax.cond(count > 0, again, lambda outputs: outputs, outputs)

    def _width(self, stage: Stage | Unrolled, rows: int) -> int:
        messages, steps = self.schedule.messages, self.schedule.steps
        targets = sum(messages[step.message].size for step in steps if isinstance(step, Store))
        needed = stage.row_bytes + 2 * targets * stage.numbers.entry_bytes
        return sizes.chunk_rows(needed, rows, self.budget, self.on_cpu, isinstance(stage, Stage))

    def _sweep(
        self,
        stage: Stage | Unrolled,
        width: int,
        chunks: Array | None,
        window: Callable[[Array], Window],
        progress: Progress,
    ) -> Progress:
        schedule, inputs, weighted = self.schedule, self.inputs, self.inputs.weights is not None
        groups, arena = stores.groups_of(schedule), None
        write = Writer(schedule, inputs, stage.numbers, groups)
        if isinstance(stage, Stage):
            room = 0 if chunks is None else min(self.budget // 8, 1 << 26)
            first_row, _ = chunk_of(schedule, inputs, lambda array: array[:1])
            machine = Machine(stage, first_row, room, self.on_cpu)
            read, arena = Reader(schedule, stage, groups, weighted), machine.new_arena(width)

        def one_chunk(number: Array, state: tuple[Entries, Progress]) -> tuple[Entries, Progress]:
            (arena, progress), rows = state, window(jnp.int32(number))
            chunk, valid = chunk_of(schedule, inputs, rows.of)
            if isinstance(stage, Stage):
                results = read(arena := machine.run(arena, chunk), chunk)
            else:
                results = stage.run(chunk, groups, weighted)
            return arena, write(progress, rows, results, chunk.evidence, valid)

        if chunks is None:
            return one_chunk(np.int32(0), (arena, progress))[1]
        return lax.fori_loop(np.int32(0), chunks, one_chunk, (arena, progress))[1]
