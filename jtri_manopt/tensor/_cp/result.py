"""The result of a CP decomposition, and its normal form."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from jtri_manopt._base.linalg import Array, leading_phases
from jtri_manopt._base.status import Status
from jtri_manopt._base.summary import summary
from jtri_manopt.tensor._products import all_modes, full_tensor


@dataclass(frozen=True, repr=False, eq=False)
class CPResult(tuple):
    """The decomposition ``T ≈ Σ_r weights[r] a_r ⊗ b_r ⊗ c_r``.

    It unpacks as ``weights, factors``, so TensorLy's functions accept it.

    Attributes
    ----------
    weights : ndarray, shape (R,)
        Non-negative, largest first.
    factors : list of ndarray, shapes (I, R), (J, R) and (K, R)
        Unit columns. In the first two factors each column's largest entry is
        positive, and the third takes the sign that remains. In a symmetric fit all
        three are equal, and a complex column's largest entry is within 60° of 1.
    relative_error : float
        ``‖T − to_tensor()‖ / ‖T‖``.
    status : Status
    iterations : int
        The Gauss-Newton steps of the refinement.
    """

    weights: Array
    factors: list[Array]
    relative_error: float
    status: Status
    iterations: int

    # A tuple would compare its arrays, and fail.
    __eq__, __ne__, __hash__ = object.__eq__, object.__ne__, object.__hash__

    def __new__(cls, weights: Array, factors: Any, *_: Any, **__: Any) -> "CPResult":
        """Fill the pair, as TensorLy takes only a real tuple for one."""
        return super().__new__(cls, (weights, factors))

    @property
    def converged(self) -> bool:
        """Whether the fit is stationary; unrefined, if the triangularization is."""
        return self.status is Status.CONVERGED

    def to_tensor(self) -> Array:
        """Return the fitted tensor, (I, J, K)."""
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

    def __iter__(self) -> Iterator[Any]:
        # Copies, because TensorLy overwrites the factors that it starts from.
        return iter((self.weights.copy(), [factor.copy() for factor in self.factors]))

    def __getitem__(self, index: Any) -> Any:
        return (*self,)[index]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(vars(self).values())

    def __repr__(self) -> str:
        rows = {
            "shape": " x ".join(str(len(factor)) for factor in self.factors),
            "weights": self.weights,
            "relative_error": self.relative_error,
            "status": f"{self.status} after {self.iterations} iterations",
        }
        return summary("CPResult", rows)


def normal_form(factors: list[Array], rank: int) -> tuple[Array, list[Array]]:
    """Return `CPResult`'s weights and factors, from three factors or a symmetric one.

    Terms of weight zero are added up to the rank.
    """
    factors = [np.pad(f, [(0, 0), (0, rank - f.shape[1])]) for f in factors]
    norms = np.array([np.linalg.norm(factor, axis=0) for factor in factors])
    weights = norms.prod(axis=0) ** (3 // len(factors))
    for factor in factors:  # A term of weight zero has no direction of its own.
        factor[:, weights == 0] = 1
    units = [factor / np.linalg.norm(factor, axis=0) for factor in factors]
    if len(units) == 3:
        first, second = (leading_phases(unit) for unit in units[:2])
        units = [units[0] / first, units[1] / second, units[2] * first * second]
    elif units[0].dtype.kind == "c":
        thirds = np.round(np.angle(leading_phases(units[0])) / (2 * np.pi / 3))
        units = [units[0] * np.exp(-2j * np.pi / 3 * thirds)]
    order = np.argsort(-weights, kind="stable")
    return weights[order], [unit[:, order] for unit in all_modes(units)]
