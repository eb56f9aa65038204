"""The result of a CP decomposition, and its normal form."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from jtri_manopt._base.linalg import Array, leading_phases
from jtri_manopt._base.status import Status
from jtri_manopt._base.summary import summary
from jtri_manopt.tensor._products import all_modes, full_tensor


@dataclass(repr=False, eq=False)
class CPResult(tuple):
    """The decomposition ``T ≈ Σ_r weights[r] a_r ⊗ b_r ⊗ …``.

    It unpacks as ``weights, factors``, so TensorLy's functions accept it. Only
    ``cp_mode_dot`` changes it, as it does TensorLy's own unless given ``copy=True``.

    Attributes
    ----------
    weights : ndarray, shape (R,)
        Non-negative, largest first.
    factors : list of ndarray, shapes (I, R), (J, R), …
        Unit columns. In all factors but the last each column's largest entry is
        positive, and the last takes the sign that remains. In a symmetric fit all
        three are equal, and a complex column's largest entry is within 60° of 1.
    relative_error : float
        ``‖T − to_tensor()‖ / ‖T‖``, over the observed entries.
    status : Status
    iterations : int
        The Gauss-Newton steps of the refinement, in the run that was kept.
    missing_share : float
        The share of the entries that were missing.
    """

    weights: Array
    factors: list[Array]
    relative_error: float
    status: Status
    iterations: int
    missing_share: float = 0.0

    # A tuple would compare its arrays, and fail.
    __eq__, __ne__, __hash__ = object.__eq__, object.__ne__, object.__hash__

    def __new__(cls, weights: Array, factors: Any, *_: Any, **__: Any) -> "CPResult":
        """Fill the pair, as TensorLy takes only a real tuple for one."""
        return super().__new__(cls, (weights, factors))

    @property
    def converged(self) -> bool:
        """Whether the fit is stationary; unrefined, if the triangularization is."""
        return self.status is Status.CONVERGED

    @property
    def rank(self) -> int:
        """The number of terms."""
        return len(self.weights)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the tensor."""
        return tuple(map(len, self.factors))

    @shape.setter
    def shape(self, shape: tuple[int, ...]) -> None:
        # This is how cp_mode_dot says that it has changed the factors it unpacked.
        lent = getattr(self, "_lent", [])
        if tuple(map(len, lent)) != tuple(shape):
            raise AttributeError("the shape follows from the factors")
        self.factors, self.relative_error = lent, np.nan

    def to_tensor(self) -> Array:
        """Return the fitted tensor, (I, J, …)."""
        first, *others = self.factors
        return full_tensor([first * self.weights, *others])

    def to_tensorly(self) -> Any:
        """Return a copy as a ``CPTensor`` of TensorLy's current backend."""
        try:
            import tensorly
        except ImportError:
            raise ImportError("this needs TensorLy: pip install tensorly") from None
        weights, factors = self
        return tensorly.cp_tensor.CPTensor(
            (tensorly.tensor(weights), [tensorly.tensor(f) for f in factors])
        )

    cp_copy = to_tensorly  # TensorLy's functions call it by this name.

    def __iter__(self) -> Iterator[Any]:
        # Copies, because TensorLy overwrites the factors that it starts from.
        self._lent = [factor.copy() for factor in self.factors]
        return iter((self.weights.copy(), self._lent))

    def __getitem__(self, index: Any) -> Any:
        return (*self,)[index]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    def __repr__(self) -> str:
        rows = {
            "shape": " x ".join(map(str, self.shape)),
            "missing": f"{self.missing_share:.1%}" if self.missing_share else None,
            "weights": self.weights,
            "relative_error": self.relative_error,
            "status": f"{self.status} after {self.iterations} iterations",
        }
        return summary("CPResult", rows)


def normal_form(factors: list[Array], rank: int) -> tuple[Array, list[Array]]:
    """Return `CPResult`'s weights and factors, from all factors or a symmetric one.

    Terms of weight zero are added up to the rank.
    """
    factors = [np.pad(f, [(0, 0), (0, rank - f.shape[1])]) for f in factors]
    norms = np.array([np.linalg.norm(factor, axis=0) for factor in factors])
    weights = np.prod(all_modes([*norms]), axis=0)
    for factor in factors:  # A term of weight zero has no direction of its own.
        factor[:, weights == 0] = 1
    units = [factor / np.linalg.norm(factor, axis=0) for factor in factors]
    if len(units) > 1:
        phases = [leading_phases(unit) for unit in units[:-1]]
        phases.append(1 / np.prod(phases, axis=0))
        units = [unit / phase for unit, phase in zip(units, phases, strict=True)]
    elif units[0].dtype.kind == "c":
        thirds = np.round(np.angle(leading_phases(units[0])) / (2 * np.pi / 3))
        units = [units[0] * np.exp(-2j * np.pi / 3 * thirds)]
    order = np.argsort(-weights, kind="stable")
    return weights[order], [unit[:, order] for unit in all_modes(units)]
