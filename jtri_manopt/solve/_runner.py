"""Run an optimizer on a problem: the part that all front doors share."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymanopt
from pymanopt.optimizers.optimizer import Optimizer
from scipy.special import fdtri

from jtri_manopt._base.linalg import EPS, Array
from jtri_manopt._triangular.family import Family
from jtri_manopt._triangular.schur_model import SchurModel
from jtri_manopt.optimizers._descent import Descent
from jtri_manopt.optimizers._result import Callback, Iteration, Result
from jtri_manopt.problem._problem import problem_of
from jtri_manopt.solve._foreign import run_foreign
from jtri_manopt.solve._registry import build_optimizer


@dataclass(frozen=True)
class Attempt:
    """A finished run, and what its residual says. Costs are in the model's units."""

    family: Family
    result: Result
    model: SchurModel
    known_variance: float | None = None

    @property
    def relative_residual(self) -> float:
        """``√cost`` over the norm of the traceless matrices."""
        return self.model.cost**0.5 / (self.family.norm or 1.0)

    @property
    def rounding(self) -> float:
        """A generous bound on the residual norm that rounding alone leaves."""
        return 50 * EPS * self.family.stored_norm

    @property
    def is_exact(self) -> bool:
        """Whether the residual is at rounding level."""
        return self.model.cost <= self.rounding**2

    @property
    def freedom(self) -> int:
        """The residual's degrees of freedom."""
        size, count = len(self.model.point), np.count_nonzero(self.family.weights)
        return int(count - 1) * size * (size - 1) // 2

    @property
    def variance(self) -> float:
        """The noise variance of one entry, at least that of rounding."""
        floor = self.rounding**2 / self.model.rotated.size
        estimate = self.model.cost / self.freedom if self.freedom else 0.0
        variance = estimate if self.known_variance is None else self.known_variance
        return max(variance, floor, 1e-100)

    def explains(self, cost: float, freedom: int) -> bool:
        """Test whether another fit's cost could come from the same noise.

        A factor of 10 allows for noise that differs between entries. With few
        degrees of freedom an F-test allows more, as long as the fit is close.
        """
        factor = 10.0
        if (
            self.known_variance is None
            and self.freedom
            and cost < (0.05 * self.family.norm) ** 2
        ):
            factor = max(factor, fdtri(max(freedom, 1), self.freedom, 1 - 1e-3))
        return cost <= factor * freedom * self.variance + self.rounding**2


class Runner:
    """An optimizer with its options and observers, ready to run several times."""

    def __init__(
        self,
        optimizer: str | Optimizer,
        options: dict[str, Any],
        callback: Callback | None = None,
        progress: bool = False,
    ) -> None:
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be callable, got {callback!r}")
        self.optimizer = build_optimizer(optimizer, options)
        self._explicit = set(options)
        self._callback, self._progress = callback, progress

    def run(self, family: Family, start: Array) -> Attempt:
        """Minimize a triangularization cost from an orthonormal start; never warn."""
        result, model = self.minimize(family, start)
        return Attempt(family, result, model or family.linearize(result.point))

    def minimize(
        self, problem: Family | pymanopt.Problem, start: Any
    ) -> tuple[Result, Any]:
        """Return the result, and the last linearization if the optimizer has one."""
        optimizer = self.optimizer
        with self._observer() as observer:
            if isinstance(optimizer, Descent):
                optimizer._check_problem(problem)
                return optimizer._minimize(problem.linearize, start, observer)
            if isinstance(problem, Family):
                problem = problem_of(problem)
            result = run_foreign(optimizer, problem, start, self._explicit, observer)
            return result, None

    @contextmanager
    def _observer(self) -> Iterator[Callback | None]:
        if not self._progress:
            yield self._callback
            return
        try:
            from tqdm.auto import tqdm
        except ImportError:
            raise ImportError("progress=True needs tqdm: pip install tqdm") from None

        def observe(state: Iteration) -> Any:
            bar.set_postfix(cost=f"{state.cost:.6e}", refresh=False)
            bar.update(state.iteration - bar.n)
            return self._callback is not None and self._callback(state)

        with tqdm(desc=str(self.optimizer)) as bar:
            yield observe
