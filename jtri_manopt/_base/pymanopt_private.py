"""Every use of pymanopt's private attributes, kept together for when they change."""

import copy
import inspect
from typing import Any

from pymanopt.manifolds.manifold import Manifold
from pymanopt.optimizers.line_search import (
    AdaptiveLineSearcher,
    BackTrackingLineSearcher,
)
from pymanopt.optimizers.optimizer import Optimizer

# pymanopt's standard constructor options, with their defaults.
DEFAULT_OPTIONS = {
    name: parameter.default
    for name, parameter in inspect.signature(Optimizer).parameters.items()
}
# Halvings that take a trial step from 1 down to rounding.
_BACKTRACKS = 55


def manifold_shape(manifold: Manifold) -> tuple[int, int, int]:
    """Return how many matrices a point holds, and their rows and columns."""
    return manifold._k, manifold._n, getattr(manifold, "_p", manifold._n)


def options_of(optimizer: Optimizer) -> dict[str, Any]:
    """Return the optimizer's standard options."""
    return {
        name: getattr(optimizer, f"_{name}", default)
        for name, default in DEFAULT_OPTIONS.items()
    }


def with_options(optimizer: Optimizer, **options: Any) -> Any:
    """Return a copy of the optimizer with some standard options replaced."""
    clone = copy.copy(optimizer)
    for name, value in options.items():
        if name not in DEFAULT_OPTIONS:
            raise TypeError(
                f"pass {name!r} to the optimizer's constructor; on an instance only "
                f"these can be set: {', '.join(DEFAULT_OPTIONS)}"
            )
        setattr(clone, f"_{name}", value)
    return clone


def request_stop(optimizer: Optimizer) -> None:
    """Make a running optimizer end at its next test, as if the gradient were small."""
    optimizer._min_gradient_norm = float("inf")


def population_size(optimizer: Optimizer, manifold: Manifold) -> int:
    """Return the size of a particle swarm, or pymanopt's default."""
    return int(optimizer._population_size or min(40, 10 * manifold.dim))


def has_line_search(optimizer: Optimizer) -> bool:
    """Tell pymanopt's first-order methods from the rest."""
    return hasattr(optimizer, "_line_searcher")


def with_patient_line_search(optimizer: Optimizer) -> Optimizer:
    """Return a copy whose stock line search can find a tiny first step.

    The stock ones start from a step of length 1 and give up after 10 or 25
    halvings, which ends the run at once when the start is good.
    """
    clone = copy.copy(optimizer)
    searcher: Any = getattr(optimizer, "_line_searcher", None)
    for stock in (AdaptiveLineSearcher, BackTrackingLineSearcher):
        if type(searcher) is stock and vars(searcher) == vars(stock()):
            clone._line_searcher = stock(max_iterations=_BACKTRACKS)
    return clone


def start_log(optimizer: Optimizer, parameters: dict[str, Any]) -> dict[str, Any]:
    """Begin a log in pymanopt's layout, and return it."""
    optimizer._initialize_log(optimizer_parameters=parameters)
    return optimizer._log


def add_log_entry(optimizer: Optimizer, **entry: Any) -> None:
    """Log an iteration, if the optimizer's ``log_verbosity`` asks for it."""
    optimizer._add_log_entry(**entry)
