"""The immutable record that every certificate is."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any, Literal, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from jtri_manopt._base import checks
from jtri_manopt._base.linalg import read_only
from jtri_manopt._base.records import record_of
from jtri_manopt._base.summary import Summarized

Record = TypeVar("Record", bound="Certificate")
Kind: TypeAlias = Literal["first-order", "rigorous", "probabilistic", "numerical"]


class CertificateError(Exception):
    """`Certificate.require` was not met. This error passes through `solve`.

    Attributes
    ----------
    certificate : Certificate or None
        The record that fell short.
    """

    def __init__(
        self, message: str = "", certificate: Certificate | None = None
    ) -> None:
        super().__init__(message)
        self.certificate = certificate


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Certificate(Summarized):
    """A statement about a computed point. Subclass it as a frozen dataclass.

    Attributes
    ----------
    name : str
    kind : {"first-order", "rigorous", "probabilistic", "numerical"}
        A first-order bound drops the terms of second order in the noise: it is an
        estimate. A rigorous one is proved from the assumptions, rounding included.
        A probabilistic one is proved too, to hold with a stated confidence.
        A numerical one is a computed diagnostic.
    valid : bool
        Whether its conditions hold. If not, its bounds are infinite.
    reason : str
        Why it is not valid; empty if it is.
    assumptions : tuple of str
        What it takes on trust.
    estimated : bool
        Whether it rests on a noise level that was estimated from the residual.
    """

    name: str
    kind: Kind
    valid: bool = True
    reason: str = ""
    assumptions: tuple[str, ...] = ()
    estimated: bool = False

    def __post_init__(self) -> None:
        self.__setstate__(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in list(state.items()):
            if isinstance(value, np.ndarray):
                value = read_only(value.copy())
            elif isinstance(value, np.generic):
                value = value.item()
            object.__setattr__(self, name, value)

    def to_dict(self) -> dict[str, Any]:
        """Return the fields in a form that strict JSON can hold.

        Arrays become lists, complex values ``{"re": ..., "im": ...}``, and
        infinite or undefined numbers None.
        """
        return record_of(self)

    def require(
        self: Record, *, radius: ArrayLike | None = None, alpha: float | None = None
    ) -> Record:
        """Return this record if it is valid and its bounds are tight enough.

        It does not look at `kind`: a first-order or an estimated bound can pass.

        Parameters
        ----------
        radius : float or array_like, optional
            The largest radius to accept. An array is broadcast against (N, d), so
            shape (N, 1) gives each matrix its own.
        alpha : float, optional
            The largest ``alpha`` to accept.

        Raises
        ------
        CertificateError
            If the record is not valid, a bound is wider, or a limit is unusable.

        Examples
        --------
        >>> import jtri_manopt as jt
        >>> def tight(problem, result):
        ...     record = jt.certificates.Enclosure(1e-6)(problem, result)
        ...     return record.require(radius=1e-3)
        >>> matrices = jt.GroundTruth.random(4, 3, sigma=1e-6).matrices
        >>> jt.joint_eig(matrices, certificates=[tight]).certificates["tight"].valid
        True
        """
        if not self.valid:
            raise CertificateError(f"{self.name} is not valid: {self.reason}", self)
        for name, limit in {"radius": radius, "alpha": alpha}.items():
            if limit is None:
                continue
            if not hasattr(self, name):
                raise CertificateError(f"{self.name} gives no {name}", self)
            try:
                bounds, limits = np.broadcast_arrays(
                    getattr(self, name), checks.as_array(limit, name)
                )
            except (TypeError, ValueError) as error:
                # Any other exception would only warn, and let a pipeline go on.
                raise CertificateError(
                    f"the limit on {name} must be a number, or an array that "
                    f"broadcasts against the shape {np.shape(getattr(self, name))}",
                    self,
                ) from error
            if (is_wide := ~(bounds <= limits)).any():
                worst = bounds[is_wide].argmax()
                raise CertificateError(
                    f"{self.name} has {name} {bounds[is_wide][worst]:.3g}, and at most "
                    f"{limits[is_wide][worst]:.3g} is required",
                    self,
                )
        return self

    @property
    def _kind_in_words(self) -> str:
        return f"{self.kind}, estimated noise" if self.estimated else self.kind

    @property
    def _verdict(self) -> str:
        """The record on one line, for the summary of a result."""
        if not self.valid:
            return f"not valid: {self.reason}"
        names = [name for name in ("radius", "alpha") if hasattr(self, name)]
        bounds = [f"{name} {np.max(getattr(self, name)):.2g}" for name in names]
        return ", ".join([f"valid ({self._kind_in_words})", *bounds])

    def _summary(self) -> tuple[str, dict[str, Any]]:
        common = {f.name for f in fields(Certificate)}
        rows = {f.name: getattr(self, f.name) for f in fields(self)}
        rows = {name: value for name, value in rows.items() if name not in common}
        if isinstance(rows.get("radius"), np.ndarray):
            rows["radius"] = f"at most {rows['radius'].max():.4g}"
        rows["assumes"] = self.assumptions or None
        verdict = "valid" if self.valid else self._verdict
        return f"{self.name} ({self._kind_in_words}): {verdict}", rows
