"""Exact types for what users get back. At run time these are plain classes."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, overload

if TYPE_CHECKING:
    from jtri_manopt import certificates as cert

    # pymanopt has no types, and a class with an untyped base has every attribute.
    @dataclass
    class OptimizerResult:
        """The fields of pymanopt's class."""

        point: Any
        cost: float
        iterations: int
        stopping_criterion: str
        time: float
        cost_evaluations: int | None = None
        step_size: float | None = None
        gradient_norm: float | None = None
        log: dict[str, Any] | None = None

    class Records(dict[str, Any]):
        """Certificates by name. A callback that raised has left a `CallbackFailure`."""

        @overload
        def __getitem__(self, name: Literal["enclosure"], /) -> cert.EnclosureBound: ...
        @overload
        def __getitem__(self, name: Literal["sharp"], /) -> cert.Bound: ...
        @overload
        def __getitem__(
            self, name: Literal["a_posteriori"], /
        ) -> cert.APosterioriBound: ...
        @overload
        def __getitem__(self, name: Literal["a_priori"], /) -> cert.APrioriBound: ...
        @overload
        def __getitem__(
            self, name: Literal["convergence"], /
        ) -> cert.ConvergenceCertificate: ...
        @overload
        def __getitem__(
            self, name: Literal["local_minimum"], /
        ) -> cert.LocalMinimumCertificate: ...
        @overload
        def __getitem__(self, name: str, /) -> Any: ...
        def __getitem__(self, name: str, /) -> Any: ...

else:
    from pymanopt.optimizers.optimizer import OptimizerResult

    Records = dict

__all__ = ["OptimizerResult", "Records"]
