"""Run several optimizers from one start, and record their progress against time."""

from __future__ import annotations

import numbers
import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeVar, overload

import numpy as np
import pymanopt

from jtri_manopt._base import checks
from jtri_manopt._base.linalg import Array, Seed
from jtri_manopt._base.records import json_ready, record_of
from jtri_manopt._base.summary import Summarized, brief, html_table
from jtri_manopt.certificates._callbacks import Certifiers, named_callbacks
from jtri_manopt.optimizers import Iteration, Result
from jtri_manopt.problem import JointTriangularization, SchurResult
from jtri_manopt.solve._registry import OPTIMIZERS
from jtri_manopt.solve._runner import Runner
from jtri_manopt.solve._solve import completed, start_of

_HEADER = ("optimizer", "status", "iterations", "seconds", "cost", "gradient norm")
_OWN_KEYS = [heading.replace(" ", "_") for heading in _HEADER]
# After this many steps an optimizer has made all its imports and filled its caches.
_WARM_UP = 2

AnyResult = TypeVar("AnyResult", bound=Result, covariant=True)


@dataclass(frozen=True, repr=False, eq=False)
class Trace(Summarized, Generic[AnyResult]):
    """One optimizer's run.

    Attributes
    ----------
    result : Result
    times, costs, gradient_norms : ndarray, shape (K,)
        For the start and each accepted iterate. Times are in seconds, and include
        the optimizer's own set-up.
    """

    result: AnyResult
    times: Array
    costs: Array
    gradient_norms: Array

    def to_dict(self) -> dict[str, Any]:
        """Return the fields in a form that strict JSON can hold."""
        return record_of(self)

    def _summary(self) -> tuple[str, dict[str, Any]]:
        rows = {"iterates": len(self.times), "seconds": self.times[-1]}
        return "Trace", rows | {"status": self.result.status, "cost": self.result.cost}


class Comparison(Mapping[str, Trace[AnyResult]]):
    """The `Trace` of each optimizer, by name. It shows as a table.

    Attributes
    ----------
    skipped : dict
        The optimizers of the default list that do not apply, each with the reason.
    """

    def __init__(
        self,
        traces: Mapping[str, Trace[AnyResult]],
        skipped: Mapping[str, str] | None = None,
    ) -> None:
        self._traces, self.skipped = dict(traces), dict(skipped or {})

    def __getitem__(self, name: str) -> Trace[AnyResult]:
        return self._traces[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._traces)

    def __len__(self) -> int:
        return len(self._traces)

    def to_records(self) -> list[dict[str, Any]]:
        """Return one flat dict for each optimizer, as ``pandas.DataFrame`` takes them.

        The keys are "optimizer", "status", "iterations", "seconds", "cost" and
        "gradient_norm", and for each certificate such as "enclosure.valid" and
        "enclosure.alpha". "enclosure.radius" is the largest radius; other arrays are
        left out. A certificate named "cost" becomes "certificates.cost".
        """
        return [
            {
                "optimizer": name,
                "status": str(trace.result.status),
                "iterations": int(trace.result.iterations),
                "seconds": float(trace.times[-1]),
                "cost": float(trace.costs[-1]),
                "gradient_norm": float(trace.gradient_norms[-1]),
                **{
                    f"certificates.{key}" if key in _OWN_KEYS else key: value
                    for key, value in _flat("", trace.result.certificates)
                },
            }
            for name, trace in self.items()
        ]

    def to_dict(self) -> dict[str, Any]:
        """Return each `Trace.to_dict` by name, in a form that strict JSON can hold."""
        return json_ready(self._traces)

    def _table(self) -> tuple[list[str], list[list[str]], list[str]]:
        """Return the header, the rows and the notes."""
        records = self.to_records()
        shown = [
            key
            for key in dict.fromkeys(key for each in records for key in [*each][6:])
            if key.rpartition(".")[2] in ("valid", "alpha", "radius", key)
        ]
        rows = [
            [
                *map(format, each.values(), ("", "", "", ".3g", ".8e", ".1e")),
                *(brief(each.get(key, "")) for key in shown),
            ]
            for each in records
        ]
        notes = [f"left out {name}: {why}" for name, why in self.skipped.items()]
        return [*_HEADER, *shown], rows, notes

    def __repr__(self) -> str:
        header, rows, notes = self._table()
        widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
        specs = [f"{'<' if k < 2 else '>'}{width}" for k, width in enumerate(widths)]
        lines = ["  ".join(map(format, row, specs)) for row in [header, *rows]]
        return "\n".join(lines + notes)

    def _repr_html_(self) -> str:
        header, rows, notes = self._table()
        return html_table(rows, header, caption=". ".join(notes))


@overload
def compare(
    problem: JointTriangularization,
    optimizers: Iterable[Any] | Mapping[str, Any] | None = None,
    *,
    initial_point: Any = None,
    certificates: Certifiers = None,
    repeats: int = 1,
    rng: Seed = 0,
    **options: Any,
) -> Comparison[SchurResult]: ...
@overload
def compare(
    problem: pymanopt.Problem,
    optimizers: Iterable[Any] | Mapping[str, Any] | None = None,
    *,
    initial_point: Any = None,
    certificates: Certifiers = None,
    repeats: int = 1,
    rng: Seed = 0,
    **options: Any,
) -> Comparison[Result]: ...
def compare(
    problem: pymanopt.Problem,
    optimizers: Iterable[Any] | Mapping[str, Any] | None = None,
    *,
    initial_point: Any = None,
    certificates: Certifiers = None,
    repeats: int = 1,
    rng: Seed = 0,
    **options: Any,
) -> Comparison[Result]:
    """Run each optimizer as `solve` does, all from the same start.

    Each first takes two steps that are not timed, so that none pays for a cold start.
    Each order of the eigenvalues has its own minimum, so times are comparable only
    between runs that end at the same cost.

    Parameters
    ----------
    problem : JointTriangularization or pymanopt.Problem
    optimizers : sequence or mapping, optional
        Names in `OPTIMIZERS` or instances. The keys of a mapping label the runs. By
        default all the names that apply to the problem; the table names the others.
    initial_point : ndarray, shape (d, d), optional
        By default ``problem.initial_point()``. Needed for other problems.
    certificates : sequence or mapping of callables, optional
        As in `solve`. They are not timed.
    repeats : int
        Run each optimizer this often, in turns, and keep its run of median time.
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
        For each optimizer that stops early.

    See Also
    --------
    solve : One run.
    jtri_manopt.plot.convergence : Draw the traces.

    Examples
    --------
    >>> import jtri_manopt as jt
    >>> problem = jt.JointTriangularization(jt.GroundTruth.random(5, 3).matrices)
    >>> records = jt.compare(problem, ["gauss-newton", "trust-regions"]).to_records()
    >>> [(each["optimizer"], each["status"]) for each in records]
    [('gauss-newton', 'converged'), ('trust-regions', 'converged')]
    """
    named = checks.as_named(
        list(OPTIMIZERS) if optimizers is None else optimizers,
        lambda optimizer: getattr(optimizer, "__name__", str(optimizer)),
    )
    if "callback" in options:
        raise TypeError("compare takes no callback; to watch one run, call solve")
    if not named:
        raise ValueError("optimizers is empty; leave it out to run them all")
    repeats = checks.as_count(repeats, "repeats")
    certifiers = named_callbacks(certificates)
    # A misspelt name must not cost the other runs.
    runners = {name: Runner(optimizer, options) for name, optimizer in named.items()}
    start = start_of(problem, initial_point, rng)
    skipped: dict[str, str] = {}
    for name, runner in runners.items():
        try:
            _warm_up(problem, runner, start)
        except (TypeError, ValueError, NotImplementedError) as error:
            # If none applies, the fault is the problem's.
            if optimizers is not None or len(skipped) == len(runners) - 1:
                raise
            skipped[name] = str(error) or "the problem lacks something that it needs"

    runs: dict[str, list[Any]] = {name: [] for name in runners if name not in skipped}
    for _ in range(repeats):
        for name in runs:
            runs[name].append(_timed(problem, runners[name], start))
    traces = {}
    for name, each in runs.items():
        each.sort(key=lambda run: run[0][0, -1])
        columns, result, model = each[(repeats - 1) // 2]
        result = completed(problem, name, result, model, certifiers)
        traces[name] = Trace(result, *columns)
    return Comparison(traces, skipped)


def _warm_up(problem: pymanopt.Problem, runner: Runner, start: Any) -> None:
    runner.watched_by(lambda state: state.iteration >= _WARM_UP).minimize(
        problem, start
    )


def _timed(
    problem: pymanopt.Problem, runner: Runner, start: Any
) -> tuple[Array, Result, Any]:
    """Return the times, costs and gradient norms, (3, K), and `Runner.minimize`."""
    records: list[tuple[Any, ...]] = []
    last_point = None

    def record(state: Iteration | Result) -> None:
        nonlocal last_point
        last_point = state.point
        records.append((time.perf_counter() - began, state.cost, state.gradient_norm))

    began = time.perf_counter()
    result, model = runner.watched_by(record).minimize(problem, start)
    if result.point is not last_point:  # An optimizer that asks for no gradients.
        record(result)
    return np.transpose(records), result, model


def _flat(key: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Yield the numbers and words in certificates, under dotted keys."""
    if hasattr(value, "__dataclass_fields__"):
        value = {name: each for name, each in vars(value).items() if name != "name"}
    if isinstance(value, Mapping):
        for name, each in value.items():
            yield from _flat(f"{key}.{name}" if key else name, each)
    elif isinstance(value, np.ndarray) and (key.endswith("radius") or not value.ndim):
        yield key, value.max().item()
    elif isinstance(value, numbers.Number | str | np.bool_):
        yield key, value.item() if isinstance(value, np.generic) else value
