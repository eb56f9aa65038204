"""Optimizers by name."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any

from pymanopt.optimizers import ConjugateGradient, SteepestDescent, TrustRegions
from pymanopt.optimizers.optimizer import Optimizer

from jtri_manopt._base import pymanopt_private
from jtri_manopt._triangular import Jacobi
from jtri_manopt.optimizers import GaussNewton

_FACTORIES: dict[str, Callable[..., Optimizer]] = {
    "gauss-newton": GaussNewton,
    "trust-regions": TrustRegions,
    "conjugate-gradient": ConjugateGradient,
    "steepest-descent": SteepestDescent,
    "jacobi": Jacobi,
}

OPTIMIZERS: Mapping[str, Callable[..., Optimizer]] = MappingProxyType(_FACTORIES)


def register_optimizer(
    name: str, factory: Callable[..., Optimizer], *, replace: bool = False
) -> None:
    """Add an optimizer to `OPTIMIZERS`, so that `solve` takes it by name.

    Parameters
    ----------
    name : str
    factory : callable
        An ``Optimizer`` class, or a function that returns an instance. It is
        called with the extra keywords given to `solve`, usually none.
    replace : bool
        Allow a name that is taken.

    See Also
    --------
    solve, compare

    Examples
    --------
    >>> import jtri_manopt as jt
    >>> from pymanopt.optimizers import ConjugateGradient
    >>> jt.register_optimizer("polak", lambda: ConjugateGradient("PolakRibiere"))
    >>> "polak" in jt.OPTIMIZERS
    True
    """
    if not isinstance(name, str):
        raise TypeError(f"name must be a string, got {name!r}")
    if not callable(factory):
        raise TypeError(
            f"factory must be an Optimizer class or a function that returns an "
            f"instance, got {factory!r}"
        )
    if name in _FACTORIES and not replace:
        raise ValueError(f"{name!r} is already registered; pass replace=True")
    _FACTORIES[name] = factory


def split_options(
    optimizer: Any, options: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Part the constructor's options from those that pymanopt passes to ``run``."""
    maker = _FACTORIES.get(optimizer) if isinstance(optimizer, str) else optimizer
    if not (options and hasattr(maker, "run")):
        return options, {}
    names = _run_options(maker if isinstance(maker, type) else type(maker))
    later = {name: value for name, value in options.items() if name in names}
    return {k: value for k, value in options.items() if k not in later}, later


def _run_options(kind: Any) -> set[str]:
    names = {*inspect.signature(kind.run).parameters} - {"self", "problem"}
    return names - {*inspect.signature(kind).parameters}


def build_optimizer(optimizer: Any, options: dict[str, Any]) -> Any:
    """Return a private, quiet instance from a name, a class or an instance."""
    overrides: dict[str, Any] = {}
    if isinstance(optimizer, str) and optimizer in _FACTORIES:
        instance = _construct(_FACTORIES[optimizer], options)
    elif isinstance(optimizer, type) and issubclass(optimizer, Optimizer):
        instance = _construct(optimizer, options)
    else:
        instance, overrides = optimizer, dict(options)
    if not isinstance(instance, Optimizer):
        error = ValueError if isinstance(instance, str) else TypeError
        raise error(
            f"unknown optimizer {instance!r}; pass a pymanopt Optimizer or one of "
            f"{', '.join(map(repr, _FACTORIES))}"
        )
    verbosity = pymanopt_private.options_of(instance)["verbosity"]
    if verbosity == pymanopt_private.DEFAULT_OPTIONS["verbosity"]:
        overrides["verbosity"] = options.get("verbosity", 0)
    return pymanopt_private.with_options(instance, **overrides)


def _construct(factory: Callable[..., Optimizer], options: dict[str, Any]) -> Optimizer:
    try:
        return factory(**options)
    except TypeError as error:
        _, is_unknown, name = str(error).partition("unexpected keyword argument ")
        if not is_unknown:
            raise
        raise TypeError(
            f"{name} is neither an argument of this call nor an option of its optimizer"
        ) from None
