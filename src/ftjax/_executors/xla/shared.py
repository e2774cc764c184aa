"""Computes once a call what is the same for every row, and makes it one more source."""

from dataclasses import replace

from ftjax._executors.interface import Inputs, Settings
from ftjax._executors.xla import rounds
from ftjax._executors.xla.assembly import Breadth
from ftjax._executors.xla.formats import Wide
from ftjax._executors.xla.leaves import chunk_of
from ftjax._executors.xla.machine import Machine, places_of
from ftjax._executors.xla.stage import lay_out
from ftjax._schedule.counts import operations
from ftjax._schedule.steps import Choose, Contract, Load, Schedule, Store, View, reads, strides_of

_WORTH_A_LOOP = 1 << 24
"""The products that must be saved, since another loop takes time to compile."""

_SLOWDOWN = 32
"""A product for one row costs about as much as one for this many rows side by side."""


def hoisted(
    schedule: Schedule, inputs: Inputs, settings: Settings, rows: int
) -> tuple[Schedule, Inputs]:
    """A schedule that loads the results of its shared steps, and inputs that hold them."""
    saved = rows - _SLOWDOWN
    if saved <= 0 or saved * operations(schedule, per_row=False).multiplications < _WORTH_A_LOOP:
        return schedule, inputs
    messages = schedule.messages
    once = [
        s
        for s in schedule.steps
        if not isinstance(s, Store | Choose) and not messages[s.out].per_row
    ]
    rest = [s for s in schedule.steps if isinstance(s, Store | Choose) or messages[s.out].per_row]
    needed = {schedule.total, *(message for step in rest for message in reads(step))}
    results = [step.out for step in once if isinstance(step, Contract) and step.out in needed]
    leaves = [step for step in once if not isinstance(step, Contract) and step.out in needed]

    stage = lay_out(Wide(settings.dtype), messages, once, results, 1, Breadth(1024, 0.5))
    chunk, _ = chunk_of(schedule, inputs, lambda array: array[:1])
    machine = Machine(stage, chunk, 0, on_cpu=False)
    value = rounds.read(machine.run(machine.new_arena(1), chunk), places_of(stage, results))
    size = 0
    for message in results:
        leaves.append(Load(message, View("shared", size, strides_of(messages[message].shape))))
        size += messages[message].size
    return replace(schedule, steps=(*leaves, *rest)), inputs._replace(
        sources={**inputs.sources, "shared": value.mantissa.T},
        exponents={**inputs.exponents, "shared": value.exponent.T},
    )
