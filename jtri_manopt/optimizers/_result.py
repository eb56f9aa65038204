"""What a run returns, and what its callback sees."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from pymanopt.optimizers.optimizer import OptimizerResult

from jtri_manopt._base.status import Status
from jtri_manopt._base.summary import summary


@dataclass(frozen=True, eq=False)
class Iteration:
    """One iterate, as a callback sees it. Iteration 0 is the start.

    Attributes
    ----------
    iteration : int
    point : ndarray
        The optimizer's own array: copy it before changing it.
    cost, gradient_norm : float
    """

    iteration: int
    point: Any = field(repr=False)
    cost: float
    gradient_norm: float


Callback: TypeAlias = Callable[[Iteration], Any]


def asks_to_stop(callback: Callback, iteration: Iteration) -> bool:
    """Call back; a true value or StopIteration is a request to stop."""
    try:
        return bool(callback(iteration))
    except StopIteration:
        return True


@dataclass(repr=False, eq=False, kw_only=True)
class Result(OptimizerResult):
    """pymanopt's ``OptimizerResult``, with a status and certificates.

    Attributes
    ----------
    status : Status
        Why the run stopped.
    initial_point : ndarray
        Where it began.
    certificates : dict
        What each certificate callback returned, by name.
    """

    status: Status
    initial_point: Any
    certificates: dict[str, Any] = field(default_factory=dict)

    @property
    def converged(self) -> bool:
        """Whether the point is stationary to within the tolerance."""
        return self.status is Status.CONVERGED

    def _rows(self) -> dict[str, Any]:
        return {
            "status": f"{self.status} after {self.iterations} iterations",
            "cost": self.cost,
            "gradient_norm": self.gradient_norm,
            "certificates": ", ".join(self.certificates) or None,
        }

    def __repr__(self) -> str:
        return summary(type(self).__name__, self._rows())


def stopping_criterion(status: Status, iterations: int, seconds: float) -> str:
    """Word a status as pymanopt words its stopping criteria."""
    return (
        f"Terminated - {status} after {iterations} iterations, "
        f"{seconds:.2f} seconds: {status.message}."
    )
