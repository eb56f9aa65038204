"""A pymanopt problem from a residual function."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import autograd.numpy as anp
import pymanopt
from pymanopt.manifolds import Product
from pymanopt.manifolds.manifold import Manifold

from jtri_manopt._base.summary import summary
from jtri_manopt.optimizers._linearization import Linearization
from jtri_manopt.optimizers._residual_model import linearize
from jtri_manopt.optimizers._tangents import as_point, factors, flat


class LeastSquares(pymanopt.Problem):
    """Minimize ``Σ |r|²`` over a manifold, with derivatives by autograd.

    `GaussNewton` and pymanopt's optimizers both run on it. Gauss-Newton gives each
    Euclidean parameter, and each other factor of a product, a unit of its own.

    Parameters
    ----------
    manifold : Manifold
    residuals : callable
        Written with ``autograd.numpy``. It takes the point as a pymanopt cost does:
        one argument for each factor of a ``Product``. It returns an array of any
        shape, real or complex, or a list of such arrays.

    Attributes
    ----------
    residuals : callable

    See Also
    --------
    GaussNewton : The optimizer that uses the residuals.
    Linearization : For products written by hand.

    Examples
    --------
    >>> import numpy as np
    >>> import jtri_manopt as jt
    >>> from pymanopt.manifolds import Sphere
    >>> problem = jt.LeastSquares(Sphere(2), lambda point: point - np.array([3, 4]))
    >>> jt.solve(problem, initial_point=np.array([1.0, 0.0])).point.round(4)
    array([0.6, 0.8])
    """

    def __init__(self, manifold: Manifold, residuals: Callable[..., Any]) -> None:
        if not callable(residuals):
            raise TypeError(f"residuals must be callable, got {residuals!r}")
        self.residuals = residuals

        @pymanopt.function.autograd(manifold)
        def cost(*point: Any) -> Any:
            return anp.sum(flat(residuals(*point)) ** 2)

        super().__init__(manifold, cost)

    def __init_subclass__(cls) -> None:
        if "cost" in vars(cls):
            raise TypeError(
                "the derivatives of a LeastSquares follow its residuals and not its "
                "cost; add a term to the residuals instead"
            )

    @property
    def euclidean_hessian(self) -> Callable[[Any, Any], Any]:
        """The Hessian along a tangent vector, as in ``pymanopt.Problem``."""
        hessian, manifold = super().euclidean_hessian, self.manifold
        if type(manifold) is not Product or "embedding" in vars(Product):
            return hessian
        # In pymanopt 2.2.1 a product does not embed its rotations' tangent vectors.
        return lambda point, vector: hessian(
            point, [m.embedding(x, v) for m, x, v in factors(manifold, point, vector)]
        )

    def linearize(self, point: Any) -> Linearization:
        """Return the `Linearization` at a point of the manifold."""
        point = as_point(self.manifold, point)
        return linearize(self, point, start_sizes=abs(flat(point)))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.manifold, self.residuals)

    def __repr__(self) -> str:
        return summary(type(self).__name__, {"manifold": self.manifold})
