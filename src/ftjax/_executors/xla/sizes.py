"""How many rows, and how many entries of a round, are computed side by side."""

from ftjax._executors.xla.assembly import Breadth
from ftjax._executors.xla.operations import LANES
from ftjax._schedule.steps import Contract, Schedule

_CACHE = 1 << 21
_FEWEST_ON_A_CPU = 128
"""XLA vectorises shorter loops badly, which costs more than fitting the cache gains."""

_MOST_ON_A_CPU = 512
_MOST_BYTES_ON_A_CPU = 1 << 29
_UNROLLED_ROWS_ON_A_CPU = 1 << 13

_MOST_ROWS, _UNROLLED_ROWS = 1 << 17, 1 << 14
"""A TPU takes longer to compile an operation over more rows."""

_HEADROOM = 4
"""The compiler of an accelerator adds copies and padding to what a row needs."""

_MOST_UNROLLED, _MOST_UNROLLED_ON_A_CPU = 256, 128
_FEWEST_ROWS_UNROLLED = 1024


def breadth(rows: int, on_cpu: bool) -> Breadth:
    """A CPU wants a round to stay in its cache, and an accelerator wants few rounds."""
    if not on_cpu:
        return Breadth(1 << 13, 1)
    return Breadth(max(64, 4096 // rows), 0.25 if rows >= 64 else 0.5)


def unrolls(schedule: Schedule, rows: int, on_cpu: bool) -> bool:
    """Whether the rows are many enough, and the steps few enough, to compile each step."""
    steps = sum(isinstance(step, Contract) for step in schedule.steps)
    most = _MOST_UNROLLED_ON_A_CPU if on_cpu else _MOST_UNROLLED
    return steps <= most and rows >= _FEWEST_ROWS_UNROLLED and not schedule.traceback


def chunk_rows(needed: int, rows: int, budget: int, on_cpu: bool, in_rounds: bool) -> int:
    """As many as the memory holds, or on a CPU the cache, in chunks of equal size."""
    if on_cpu:
        cached = min(max(_FEWEST_ON_A_CPU, _CACHE // needed), _MOST_ON_A_CPU)
        most = min(budget // needed, max(8, _MOST_BYTES_ON_A_CPU // needed))
        most = min(most, cached if in_rounds else _UNROLLED_ROWS_ON_A_CPU)
    else:
        most = min(budget // (_HEADROOM * needed), _MOST_ROWS if in_rounds else _UNROLLED_ROWS)
    if rows <= most:
        return rows
    lanes = next(n for n in (LANES, 32, 8, 1) if n <= max(most, 1))
    chunks = -(-rows // max(most - most % lanes, 1))
    return -(-rows // (chunks * lanes)) * lanes
