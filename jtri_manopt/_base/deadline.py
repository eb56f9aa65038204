"""A limit on the time of a whole call, which every long loop inside it asks about."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass
class Deadline:
    """When a call should end, and whether some loop was cut short by that."""

    end: float
    was_hit: bool = False


# Each thread has its own, so calls in parallel do not cut each other short.
_CURRENT: ContextVar[Deadline | None] = ContextVar("deadline", default=None)


@contextmanager
def time_limit(seconds: float) -> Iterator[Deadline]:
    """Set the deadline for everything that runs inside the block."""
    deadline = Deadline(time.perf_counter() + seconds)
    token = _CURRENT.set(deadline)
    try:
        yield deadline
    finally:
        _CURRENT.reset(token)


def seconds_left() -> float:
    """Return the time until the deadline: inf if there is none, 0 once it is past."""
    deadline = _CURRENT.get()
    if deadline is None:
        return float("inf")
    return max(deadline.end - time.perf_counter(), 0.0)


def is_overdue() -> bool:
    """Test whether the deadline is past. Ask only if work would then be left undone."""
    deadline = _CURRENT.get()
    if deadline is None or time.perf_counter() < deadline.end:
        return False
    deadline.was_hit = True
    return True
