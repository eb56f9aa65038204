"""Bounds on the components of a symmetric tensor: Theorem 5, and its observable form.

docs/tensors.md derives the steps that the paper leaves to the reader.
"""

from __future__ import annotations

import abc
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from jtri_manopt._base import checks
from jtri_manopt._base.estimates import freedom_of
from jtri_manopt._base.linalg import EPS, Array, adjoint, safe_norm
from jtri_manopt.certificates import APosteriori, APriori, Bound
from jtri_manopt.certificates._callbacks import (
    FIRST_ORDER,
    NotApplicable,
    point_of,
    upper_limit_factor,
)
from jtri_manopt.tensor._observable import (
    ObservableProblem,
    TensorTruth,
    check_same_tensor,
    checked_problem,
    reduction_of,
)

_ASSUMPTIONS = (
    "the true tensor is symmetric, with as many independent components as the rank",
    "the noise on the whole tensor has Frobenius norm at most sigma",
    FIRST_ORDER,
)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ComponentBound(Bound):
    """A `Bound` on the joint eigenvalues ``z_i / θᵀz_i``, and on ``Z`` itself.

    ``sigma`` holds the noise levels of the observable matrices.

    Attributes
    ----------
    components, component_radius : ndarray, shape (N, d)
        The true ``Z_ni`` lies within ``component_radius[n, i]`` of
        ``components[n, i]``; if complex, up to a cube root of 1 in each column.
    """

    components: Array
    component_radius: Array


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class APrioriComponentBound(ComponentBound):
    """A `ComponentBound` whose ``radius`` is Theorem 5's, and ``alpha`` Theorem 1's.

    Attributes
    ----------
    matrix_bound, noise_bound : float
        Lemma 3's bounds on ``‖M_n‖_F`` and ``‖W_n‖_F``.
    """

    matrix_bound: float = math.inf
    noise_bound: float = math.inf


AnyBound = TypeVar("AnyBound", bound=ComponentBound)


class _ComponentCallback(abc.ABC, Generic[AnyBound]):
    """Carries a bound on the joint eigenvalues over to the components."""

    name: ClassVar[str]
    _record: type[AnyBound]
    _sigma: float
    _is_estimated = False

    def __call__(self, problem: ObservableProblem, result_or_point: Any) -> AnyBound:
        """Return the certificate for a result, or for an orthogonal (d, d) point."""
        point = point_of(result_or_point)
        center = np.einsum("nii->ni", checked_problem(problem).triangular(point))
        noise = self._sigma + _rounding(problem)
        fields: dict[str, Any] = {"center": center}
        try:
            _check_noise(problem, noise)
            bound, own = self._bound(problem, point, noise)
            if not bound.valid:
                raise NotApplicable(bound.reason)
            names = ("alpha", "center", "radius", "sigma")
            found = {name: getattr(bound, name) for name in names} | own
            spread = _component_radius(problem, found["center"], found["radius"], noise)
            fields = found | {"component_radius": spread}
        except NotApplicable as error:
            fields |= {"valid": False, "reason": str(error)}
            infinite = np.full(center.shape, np.inf)
            fields |= {"radius": infinite, "component_radius": infinite}
        components = fields["center"] * reduction_of(problem).scales(fields["center"])
        return self._record(
            name=self.name,
            kind="first-order",
            estimated=self._is_estimated,
            assumptions=_ASSUMPTIONS,
            components=components,
            **fields,
        )

    @abc.abstractmethod
    def _bound(
        self, problem: ObservableProblem, point: Array, noise: float
    ) -> tuple[Bound, dict[str, Any]]:
        """Return a bound for the observable matrices, and fields to set beside it."""


class APrioriComponents(_ComponentCallback[APrioriComponentBound]):
    """Theorem 5: ``radius = 4 σ √(d(d−1)) κ(Z)⁴ M² W / γ + σ W``, to first order.

    ``M`` and ``W`` are Lemma 3's bounds, and ``γ`` is the least mean squared gap of
    the columns ``z_i / θᵀz_i``. The callback returns an `APrioriComponentBound`.

    Parameters
    ----------
    truth : TensorTruth
        The model that the problem's tensor came from.

    See Also
    --------
    APosterioriComponents : A tighter bound that needs no truth.

    Examples
    --------
    >>> import numpy as np
    >>> import jtri_manopt as jt
    >>> truth = jt.tensor.TensorTruth(np.eye(3) + 0.1, np.ones((3, 3, 3)), 1e-7)
    >>> problem = jt.tensor.ObservableProblem(truth.tensor)
    >>> jt.tensor.APrioriComponents(truth)(problem, jt.solve(problem)).valid
    True
    """

    name = "a_priori_components"
    _record = APrioriComponentBound

    def __init__(self, truth: TensorTruth) -> None:
        if not isinstance(truth, TensorTruth):
            raise TypeError(f"truth must be a TensorTruth, got {type(truth).__name__}")
        self._truth, self._sigma = truth, truth.sigma * safe_norm(truth.noise)

    def __call__(
        self, problem: ObservableProblem, result_or_point: Any
    ) -> APrioriComponentBound:
        """Return the certificate for a result, or for an orthogonal (d, d) point."""
        check_same_tensor(self._truth, problem)
        return super().__call__(problem, result_or_point)

    def _bound(
        self, problem: ObservableProblem, point: Array, noise: float
    ) -> tuple[Bound, dict[str, Any]]:
        truth, (count, size) = self._truth, self._truth.components.shape
        family = truth.ground_truth(problem)
        matrix_bound, noise_bound = truth.expansion_bounds(problem)
        # The level that the matrices really have is larger only through rounding.
        level = max(truth.sigma * noise_bound, family.sigma + EPS * matrix_bound)
        gain = 4 * (size * (size - 1)) ** 0.5 * truth.condition_number**4
        radius = level * (gain * matrix_bound**2 / (family.gamma / count) + 1)
        return APriori(family)(problem, point), {
            "radius": np.full((count, size), radius),
            "matrix_bound": matrix_bound,
            "noise_bound": noise_bound,
        }


class APosterioriComponents(_ComponentCallback[ComponentBound]):
    """Bound the components from the observed tensor and a noise level alone.

    The tensor's noise bounds that of each observable matrix, and a certificate of
    the matrices does the rest. The callback returns a `ComponentBound`.

    Parameters
    ----------
    sigma : float
        A bound on the Frobenius norm of the noise on the whole tensor.
    using : {APosteriori, Sharp, Enclosure}
        The certificate's class. The default is the paper's Theorem 3; the others
        are tighter. With each of them the result is a first-order estimate.
    estimated : bool
        Say that ``sigma`` is an estimate, and no bound. The record is then marked.

    See Also
    --------
    APrioriComponents : The paper's bound from the truth.

    Examples
    --------
    >>> import numpy as np
    >>> import jtri_manopt as jt
    >>> truth = jt.tensor.TensorTruth(np.eye(3) + 0.1, np.ones((3, 3, 3)), 1e-7)
    >>> problem = jt.tensor.ObservableProblem(truth.tensor)
    >>> bound = jt.tensor.APosterioriComponents(1e-6)(problem, jt.solve(problem))
    >>> bool(bound.component_radius.max() < 0.01)
    True
    """

    name = "a_posteriori_components"
    _record = ComponentBound

    def __init__(
        self,
        sigma: float,
        using: Callable[..., Any] = APosteriori,
        *,
        estimated: bool = False,
    ) -> None:
        if not isinstance(using, type):
            raise TypeError(f"using must be a class such as Sharp, got {using!r}")
        freedom, self._using = freedom_of(sigma), using
        self._is_estimated = bool(estimated) or freedom is not None
        factor = upper_limit_factor(freedom or math.inf)
        self._sigma = checks.as_level(sigma, "sigma") * factor

    def _bound(
        self, problem: ObservableProblem, point: Array, noise: float
    ) -> tuple[Bound, dict[str, Any]]:
        # M̂_n − M_n = Σ_k (δ_nk I − θ_k M̂_n) e_k m_θ⁻¹; the gain is that row's norm.
        length = safe_norm(problem.theta)
        matrices, unit = problem.matrices * length, problem.theta / length
        cross = unit[:, None, None] * matrices
        gram = matrices @ adjoint(matrices) - cross - adjoint(cross)
        gains = np.sqrt(np.maximum(1 + np.linalg.eigvalsh(gram)[:, -1], EPS))
        # The division rounds even where that row vanishes, as it does for M_n = I.
        rounding = _rounding(problem) * (1 + safe_norm(matrices, axis=(1, 2)))
        room = reduction_of(problem).smallest_singular_value - length * noise
        levels = (gains * noise + rounding) / room
        return self._using(levels)(problem, point), {}


def _rounding(problem: ObservableProblem) -> float:
    """Return the noise that storing the tensor and reducing its slices amounts to."""
    return 4 * EPS * len(problem.tensor) * safe_norm(problem.tensor)


def _check_noise(problem: ObservableProblem, noise: float) -> None:
    """Raise if the noise is too large for first order, or too small for the data."""
    singular_value = reduction_of(problem).smallest_singular_value
    if not 2 * noise * safe_norm(problem.theta) < singular_value:
        raise NotApplicable(
            "the noise is too large for first order: it could make the mixture of "
            "slices m_θ nearly singular"
        )
    count, rank, _ = problem.matrices.shape
    values = np.linalg.svd(problem.tensor.reshape(count, -1), compute_uv=False)
    if (distance := math.hypot(*values[rank:])) > noise:
        raise NotApplicable(
            f"sigma is too small, or the rank too low: every tensor of rank {rank} "
            f"is at least {distance:.3g} away"
        )


def _component_radius(
    problem: ObservableProblem, center: Array, radius: Array, noise: float
) -> Array:
    """Propagate the errors through ``Z = Λ diag(s)``, ``s³ = diag(Λ⁺ m_θ Λ⁺ᵀ)``."""
    length = safe_norm(problem.theta)  # Work as if θ had norm 1.
    scales = np.abs(reduction_of(problem).scales(center)) / length
    center, radius = center * length, radius * length
    dual = np.abs(np.linalg.pinv(center))
    direct = noise / scales**3 * (dual**2).sum(axis=1)
    relative = direct + 2 * np.einsum("in,ni->i", dual, radius)
    spread = scales * (radius + np.abs(center) * relative / 3)
    # Beyond this the scale is not known even roughly, nor is its sign.
    return np.where(relative < 0.5, spread, np.inf)
