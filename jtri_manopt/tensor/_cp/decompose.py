"""CP decomposition: the front door."""

import numpy as np
from numpy.typing import ArrayLike

from jtri_manopt._base import checks
from jtri_manopt._base.linalg import Seed, binary_scale
from jtri_manopt._base.status import Status, warn, warn_unless_converged
from jtri_manopt.tensor import _input
from jtri_manopt.tensor._compress import mode_spectra
from jtri_manopt.tensor._cp.refine import Data, Fit
from jtri_manopt.tensor._cp.result import CPResult, normal_form
from jtri_manopt.tensor._cp.search import Search

# Within this range no product overflows, so the tensor needs no rescaled copy.
_SAFE_SCALE = 1e20
_EXACT = 1e-12


def cp(
    tensor: ArrayLike,
    rank: int,
    symmetric: bool = False,
    refine: bool = True,
    *,
    mask: ArrayLike | None = None,
    max_iterations: int = 500,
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
        entries do not determine the missing ones.
    """
    array, missing = _input.as_tensor(tensor, mask)
    rank = checks.as_count(rank, "rank")
    limit = checks.as_count(max_iterations, "max_iterations") if refine else 0
    if symmetric:
        _input.check_symmetric(array, missing)
    scale = binary_scale(array)
    if 1 / _SAFE_SCALE < scale < _SAFE_SCALE:
        scale = 1.0
    modes = _mode_order(array.shape)
    data = Data.of(
        np.ascontiguousarray((array if scale == 1 else array / scale).transpose(modes)),
        None if missing is None else np.ascontiguousarray(missing.transpose(modes)),
    )
    fit = _best_fit(data, rank, symmetric, limit, np.random.default_rng(rng))
    warn_unless_converged(fit.status, "cp")
    is_fitted = refine and data.energy and fit.status is Status.CONVERGED
    if is_fitted and missing is not None and fit.model.leaves_gaps_open():
        warn(
            f"the observed entries do not determine the missing ones at rank={rank}: "
            "other factors fit them as well; try a lower rank"
        )
    point = fit.model.point
    in_order = point if symmetric else [point[k] for k in np.argsort(modes)]
    weights, factors = normal_form(in_order, rank)
    error = (fit.model.cost / (data.energy or 1.0)) ** 0.5
    share = 0.0 if missing is None else float(missing.mean())
    return CPResult(weights * scale, factors, error, fit.status, fit.iterations, share)


def _mode_order(shape: tuple[int, ...]) -> list[int]:
    """Put a much longer mode last: the products are matrix products along that one."""
    modes = [*range(len(shape))]
    return sorted(modes, key=shape.__getitem__) if max(shape) > 2 * shape[-1] else modes


def _best_fit(
    data: Data, rank: int, symmetric: bool, limit: int, rng: np.random.Generator
) -> Fit:
    """Fit this rank, or a lower one that the tensor evidently has."""
    if not data.energy:
        warn(_fewer(rank, "its rank is 0, so the other weights are zero"))
        zeros = [
            np.zeros((length, 1), data.tensor.dtype) for length in data.tensor.shape
        ]
        return Fit(data.model(zeros[:1] if symmetric else zeros), Status.CONVERGED)
    search = Search(data, rank, symmetric, limit, rng)
    core = search.core
    shown = int(np.sort(np.count_nonzero(mode_spectra(core.tensor, rank), axis=1))[-2])
    # A core that holds only part of the tensor says nothing about its rank.
    is_whole = data.gaps is None and core.energy >= (1 - _EXACT) * data.energy
    if is_whole and shown < sorted(core.tensor.shape)[-2]:
        fit = Search(data, shown, symmetric, limit, rng).first_fit()
        if fit.status is Status.CONVERGED and fit.model.cost <= _EXACT**2 * data.energy:
            warn(_fewer(rank, f"its rank is {shown}, so the other weights are zero"))
            return fit
        remark = f"all modes but one span {shown} dimensions at most"
        warn(_fewer(rank, f"{remark}, so the factors may not be unique"))
    return search.best_fit()


def _fewer(rank: int, remark: str) -> str:
    return f"the tensor has fewer independent components than rank={rank}: {remark}"
