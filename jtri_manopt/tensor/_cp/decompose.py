"""`cp` and its result."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jtri_manopt._base import checks
from jtri_manopt._base.linalg import Array, Seed, binary_scale, leading_phases
from jtri_manopt._base.memory import check_fits
from jtri_manopt._base.records import record_of
from jtri_manopt._base.status import Status, warn, warn_unless_converged
from jtri_manopt._base.summary import Summarized
from jtri_manopt.tensor import _input
from jtri_manopt.tensor._cp.refine import CPRun, ObservedTensor
from jtri_manopt.tensor._cp.search import MultiStart
from jtri_manopt.tensor._products import all_modes, full_tensor, mode_spectra

# Within this range no product overflows, so the tensor needs no rescaled copy.
_SAFE_SCALE = 1e20
# A relative error, or a share of lost energy, below this is rounding.
_EXACT = 1e-12


@dataclass(repr=False, eq=False)
class CPResult(Summarized, tuple):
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

    def __new__(cls, weights: Array, factors: Any, *_: Any, **__: Any) -> CPResult:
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
        factors = getattr(self, "_unpacked_factors", [])
        if tuple(map(len, factors)) != tuple(shape):
            raise AttributeError("the shape follows from the factors")
        self.factors, self.relative_error = factors, np.nan

    def to_dict(self) -> dict[str, Any]:
        """Return the fields for strict JSON, as does `Result.to_dict`."""
        return record_of(self, "converged")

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
        self._unpacked_factors = [factor.copy() for factor in self.factors]
        return iter((self.weights.copy(), self._unpacked_factors))

    def __getitem__(self, index: Any) -> Any:
        return (*self,)[index]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    def _summary(self) -> tuple[str, dict[str, Any]]:
        rows = {
            "shape": " x ".join(map(str, self.shape)),
            "missing": f"{self.missing_share:.1%}" if self.missing_share else None,
            "weights": self.weights,
            "relative_error": self.relative_error,
            "status": f"{self.status} after {self.iterations} iterations",
        }
        return "CPResult", rows


def _normal_form(factors: list[Array], rank: int) -> tuple[Array, list[Array]]:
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


def cp(
    tensor: ArrayLike,
    rank: int,
    symmetric: bool = False,
    refine: bool = True,
    *,
    mask: ArrayLike | None = None,
    max_iterations: int = 500,
    starts: int | None = None,
    max_time: float | None = None,
    rng: Seed = 0,
) -> CPResult:
    """Decompose a tensor of order three or more into a sum of rank-one terms.

    The tensor is compressed, and the factors are read off a joint
    triangularization of its slices. Unless that fit leaves only white noise, a few
    other starts are tried too.

    Parameters
    ----------
    tensor : array_like, shape (I, J, K, …)
        Real or complex. A real tensor gets real factors. NaN marks a missing entry,
        as does the mask of a masked array.
    rank : int
    symmetric : bool
        Fit ``Σ w_r z_r ⊗ z_r ⊗ z_r``. The tensor must be symmetric, up to noise of
        5% of its norm.
    refine : bool
        Go on by Gauss-Newton to a least-squares optimum of the full tensor.
        Without it the status is only the triangularization's: check the error.
    mask : array_like, shaped as the tensor, optional
        As in TensorLy: 1 or True where an entry is observed, and 0 where it is not.
    max_iterations : int
        The limit on those steps in each run.
    starts : int, optional
        How many starts to try. By default as many as pay, which is at most twelve.
    max_time : float, optional
        The seconds after which the best fit so far is returned. The compression and
        a step under way are finished first. By default no limit.
    rng : int or numpy.random.Generator
        The seed of the starts.

    Returns
    -------
    CPResult

    Warns
    -----
    ConvergenceWarning
        If the iteration stops early, or the components diverge because no best fit
        of this rank exists. ``result.status`` says which.
    RuntimeWarning
        If the tensor has fewer independent components than ``rank``, or its observed
        entries do not determine the missing ones, or no tensor of its shape needs
        that rank.

    Raises
    ------
    MemoryError
        At once, if a fit of this rank cannot fit in memory.

    See Also
    --------
    jtri_manopt.tensor.APosterioriComponents : Bounds on a symmetric tensor's terms.

    Examples
    --------
    >>> import numpy as np
    >>> import jtri_manopt as jt
    >>> factors = np.random.default_rng(0).normal(size=(3, 6, 2))
    >>> tensor = np.einsum("ir,jr,kr->ijk", *factors)
    >>> fit = jt.cp(tensor, rank=2)
    >>> fit.factors[0].shape, np.allclose(fit.to_tensor(), tensor)
    ((6, 2), True)
    """
    deadline = time.perf_counter() + checks.as_seconds(max_time)
    starts = None if starts is None else checks.as_count(starts, "starts")
    array, missing = _input.as_tensor(tensor, mask)
    rank = checks.as_count(rank, "rank")
    max_iterations = checks.as_count(max_iterations, "max_iterations") if refine else 0
    if symmetric:
        _input.check_symmetric(array, missing)
    _check_rank(array, rank)
    scale = binary_scale(array)
    if 1 / _SAFE_SCALE < scale < _SAFE_SCALE:
        scale = 1.0
    modes = _mode_order(array.shape)
    data = ObservedTensor.of(
        np.ascontiguousarray((array if scale == 1 else array / scale).transpose(modes)),
        None if missing is None else np.ascontiguousarray(missing.transpose(modes)),
    )
    search = partial(
        MultiStart,
        data,
        symmetric=symmetric,
        max_iterations=max_iterations,
        deadline=deadline,
        rng=np.random.default_rng(rng),
    )
    fit = _best_fit(data, rank, symmetric, starts, search)
    warn_unless_converged(fit.status, "cp")
    is_fitted = refine and data.energy and fit.status is Status.CONVERGED
    if is_fitted and missing is not None and fit.model.leaves_gaps_open():
        warn(
            f"the observed entries do not determine the missing ones at rank={rank}: "
            "other factors fit them as well; try a lower rank, or more starts"
        )
    point = fit.model.point
    in_order = point if symmetric else [point[k] for k in np.argsort(modes)]
    weights, factors = _normal_form(in_order, rank)
    error = (fit.model.cost / (data.energy or 1.0)) ** 0.5
    share = 0.0 if missing is None else float(missing.mean())
    return CPResult(weights * scale, factors, error, fit.status, fit.iterations, share)


def _check_rank(tensor: Array, rank: int) -> None:
    """Refuse a rank that does not fit in memory, and warn of a needless one."""
    # The normal operator holds order³ Gram matrices, and a run some ten points.
    entries = tensor.ndim**3 * rank**2 + 10 * rank * sum(tensor.shape)
    check_fits(entries * tensor.itemsize, f"a fit of rank {rank}")
    # One term for each fibre along the longest mode gives any tensor.
    if rank > (fibres := tensor.size // max(tensor.shape)):
        warn(
            f"no tensor of shape {tensor.shape} needs rank={rank}: every one is a sum "
            f"of {fibres} terms, so the factors say nothing about the data"
        )


def _mode_order(shape: tuple[int, ...]) -> list[int]:
    """Put a much longer mode last: the products are matrix products along that one."""
    modes = [*range(len(shape))]
    return sorted(modes, key=shape.__getitem__) if max(shape) > 2 * shape[-1] else modes


def _best_fit(
    data: ObservedTensor,
    rank: int,
    symmetric: bool,
    starts: int | None,
    search_at: Callable[[int], MultiStart],
) -> CPRun:
    """Fit this rank, or a lower one that the tensor evidently has."""
    if not data.energy:
        warn(_low_rank_message(rank, "its rank is 0, so the other weights are zero"))
        zeros = [np.zeros((n, 1), data.tensor.dtype) for n in data.tensor.shape]
        return CPRun(data.model(zeros[:1] if symmetric else zeros), Status.CONVERGED)
    search = search_at(rank)
    core = search.core
    mode_ranks = np.count_nonzero(mode_spectra(core.tensor, rank), axis=1)
    evident_rank = int(np.sort(mode_ranks)[-2])
    # A core that holds only part of the tensor says nothing about its rank.
    is_whole = data.gaps is None and core.energy >= (1 - _EXACT) * data.energy
    if is_whole and evident_rank < sorted(core.tensor.shape)[-2]:
        fit = search_at(evident_rank).best_fit(starts=1)
        if fit.status is Status.CONVERGED and fit.model.cost <= _EXACT**2 * data.energy:
            remark = f"its rank is {evident_rank}, so the other weights are zero"
            warn(_low_rank_message(rank, remark))
            return fit
        remark = f"all modes but one span {evident_rank} dimensions at most"
        warn(_low_rank_message(rank, f"{remark}, so the factors may not be unique"))
    return search.best_fit(starts)


def _low_rank_message(rank: int, remark: str) -> str:
    return f"the tensor has fewer independent components than rank={rank}: {remark}"
