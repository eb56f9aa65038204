"""Run several optimizers from one start, and record their progress against time."""

import html
import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymanopt

from jtri_manopt._base.checks import as_named
from jtri_manopt._base.linalg import Array, Seed
from jtri_manopt._base.summary import summary
from jtri_manopt.optimizers import Iteration, Result
from jtri_manopt.problem import JointTriangularization
from jtri_manopt.solve._registry import OPTIMIZERS
from jtri_manopt.solve._runner import Runner
from jtri_manopt.solve._solve import solve

_HEADER = ("optimizer", "status", "iterations", "seconds", "cost", "gradient norm")


@dataclass(frozen=True, repr=False, eq=False)
class Trace:
    """One optimizer's run.

    Attributes
    ----------
    result : Result
    times, costs, gradient_norms : ndarray, shape (K,)
        For the start and each accepted iterate. Times are in seconds, and include
        the optimizer's own set-up.
    """

    result: Result
    times: Array
    costs: Array
    gradient_norms: Array

    def __repr__(self) -> str:
        rows = {"iterates": len(self.times), "seconds": self.times[-1]}
        ending = {"status": self.result.status, "cost": self.result.cost}
        return summary("Trace", rows | ending)


class Comparison(Mapping[str, Trace]):
    """The `Trace` of each optimizer, by name. It prints as a table."""

    def __init__(self, traces: Mapping[str, Trace]) -> None:
        self._traces = dict(traces)

    def __getitem__(self, name: str) -> Trace:
        return self._traces[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._traces)

    def __len__(self) -> int:
        return len(self._traces)

    def _cells(self) -> list[tuple[str, ...]]:
        return [
            (
                name,
                str(trace.result.status),
                str(trace.result.iterations),
                f"{trace.times[-1]:.3g}",
                f"{trace.costs[-1]:.8e}",
                f"{trace.gradient_norms[-1]:.1e}",
            )
            for name, trace in self.items()
        ]

    def __repr__(self) -> str:
        rows = [_HEADER, *self._cells()]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        specs = [side + str(n) for side, n in zip("<<>>>>", widths, strict=True)]
        return "\n".join("  ".join(map(format, row, specs)) for row in rows)

    def _repr_html_(self) -> str:
        def line(tag: str, cells: Iterable[str]) -> str:
            inner = "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells)
            return f"<tr>{inner}</tr>"

        body = "".join(line("td", row) for row in self._cells())
        return (
            f"<table><thead>{line('th', _HEADER)}</thead><tbody>{body}</tbody></table>"
        )


def compare(
    problem: pymanopt.Problem,
    optimizers: Iterable[Any] | Mapping[str, Any] | None = None,
    *,
    initial_point: Any = None,
    rng: Seed = 0,
    **options: Any,
) -> Comparison:
    """Run each optimizer through `solve`, all from the same start.

    Each order of the eigenvalues has its own minimum, so times are comparable only
    between runs that end at the same cost.

    Parameters
    ----------
    problem : JointTriangularization or pymanopt.Problem
    optimizers : sequence or mapping, optional
        Names in `OPTIMIZERS` or instances; by default all the names. The keys of a
        mapping label the runs.
    initial_point : ndarray, shape (d, d), optional
        By default ``problem.initial_point()``. Needed for other problems.
    rng : int or numpy.random.Generator
        The seed of the default start.
    **options
        Given to every optimizer, such as ``max_time``.

    Returns
    -------
    Comparison

    Warns
    -----
    ConvergenceWarning
        For each run that stops early.
    """
    named = as_named(
        list(OPTIMIZERS) if optimizers is None else optimizers,
        lambda optimizer: getattr(optimizer, "__name__", str(optimizer)),
    )
    if "callback" in options:
        raise TypeError("compare takes no callback; to watch one run, call solve")
    if not named:
        raise ValueError("optimizers is empty; leave it out to run them all")
    for optimizer in named.values():  # A misspelt name must not cost the other runs.
        Runner(optimizer, options)
    if initial_point is None and isinstance(problem, JointTriangularization):
        initial_point = problem.initial_point(rng=rng)
    return Comparison(
        {
            name: _traced(problem, optimizer, initial_point, options)
            for name, optimizer in named.items()
        }
    )


def _traced(
    problem: pymanopt.Problem, optimizer: Any, start: Any, options: dict[str, Any]
) -> Trace:
    records: list[tuple[float, float, float]] = []
    last_point = None

    def record(state: Iteration | Result) -> None:
        nonlocal last_point
        last_point = state.point
        records.append((time.perf_counter() - began, state.cost, state.gradient_norm))

    began = time.perf_counter()
    result = solve(problem, optimizer, initial_point=start, callback=record, **options)
    if result.point is not last_point:  # An optimizer that asks for no gradients.
        record(result)
    return Trace(result, *np.transpose(records))
