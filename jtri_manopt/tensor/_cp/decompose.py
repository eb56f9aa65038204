"""CP decomposition: compress, triangularize, refine."""

import numpy as np
from numpy.typing import ArrayLike

from jtri_manopt._base import checks
from jtri_manopt._base.linalg import EPS, Array, Seed, binary_scale, squared_norm
from jtri_manopt._base.status import Status, warn, warn_unless_converged
from jtri_manopt.solve._runner import Runner
from jtri_manopt.tensor import _input
from jtri_manopt.tensor._compress import compress, mode_spectra
from jtri_manopt.tensor._cp.model import CPModel
from jtri_manopt.tensor._cp.refine import Fit, judged, refined
from jtri_manopt.tensor._cp.result import CPResult, normal_form
from jtri_manopt.tensor._cp.start import symmetric_factor, triangular_factors

# Within this range no product overflows, so the tensor needs no rescaled copy.
_SAFE_SCALE = 1e20
_EXACT = 1e-12
# Options for the stages that only prepare the next one.
_ROUGH_TRIANGULARIZATION = {"max_iterations": 10, "tolerance": 1e-3}
_CORE_TOLERANCE = 1e-6


def cp(
    tensor: ArrayLike,
    rank: int,
    symmetric: bool = False,
    refine: bool = True,
    *,
    max_iterations: int = 500,
    rng: Seed = 0,
) -> CPResult:
    """Decompose a third-order tensor into a sum of rank-one terms.

    The tensor is compressed, and the factors are read off a joint
    triangularization of its slices. There are no random restarts.

    Parameters
    ----------
    tensor : array_like, shape (I, J, K)
        Real or complex. A real tensor gets real factors.
    rank : int
        At most the second-largest dimension.
    symmetric : bool
        Fit ``Σ w_r z_r ⊗ z_r ⊗ z_r``. The tensor must be symmetric, up to noise of
        5% of its norm.
    refine : bool
        Go on by Gauss-Newton to a least-squares optimum of the full tensor.
        Without it the status is only the triangularization's: check the error.
    max_iterations : int
        The limit on those steps: on the compressed tensor, and again on the full one.
    rng : int or numpy.random.Generator
        The seed of the mixtures of slices.

    Returns
    -------
    CPResult

    Warns
    -----
    ConvergenceWarning
        If the iteration stops early, or the components diverge because no best fit
        of this rank exists. ``result.status`` says which.
    RuntimeWarning
        If the tensor has fewer independent components than ``rank``.
    """
    data = _input.as_tensor(tensor)
    rank = _input.as_rank(rank, data.shape)
    limit = checks.as_count(max_iterations, "max_iterations") if refine else 0
    if symmetric:
        _input.check_symmetric(data)
    scale = binary_scale(data)
    if 1 / _SAFE_SCALE < scale < _SAFE_SCALE:
        scale = 1.0
    else:
        data = data / scale
    norm, generator = squared_norm(data) ** 0.5, np.random.default_rng(rng)

    core, bases = compress(data, rank, symmetric)
    spectra = mode_spectra(core, rank)
    shown = int(np.sort(np.count_nonzero(spectra, axis=1))[1])
    fit = None
    # A core that holds only part of the tensor says nothing about its rank.
    if shown < rank and squared_norm(core) >= (1 - _EXACT) * norm**2:
        fit = _exact_fit(data, shown, symmetric, limit, generator)
        remark = (
            f"its rank is {shown}, so the other weights are zero"
            if fit
            else f"two of its modes span {shown} dimensions at most, so the factors "
            "may not be unique"
        )
        warn(f"the tensor has fewer independent components than rank={rank}: {remark}")
    fit = fit or _decompose(data, core, bases, spectra, symmetric, limit, generator)
    warn_unless_converged(fit.status, "cp")
    weights, factors = normal_form(fit.model.point, rank)
    error = fit.model.cost**0.5 / (norm or 1.0)
    return CPResult(weights * scale, factors, error, fit.status, fit.iterations)


def _exact_fit(
    tensor: Array, rank: int, symmetric: bool, limit: int, rng: np.random.Generator
) -> Fit | None:
    """Return the fit of this rank if it leaves no residual."""
    if rank == 0:
        zeros = [np.zeros((length, 1), tensor.dtype) for length in tensor.shape]
        return Fit(CPModel(tensor, zeros[:1] if symmetric else zeros), Status.CONVERGED)
    core, bases = compress(tensor, rank, symmetric)
    spectra = mode_spectra(core, rank)
    fit = _decompose(tensor, core, bases, spectra, symmetric, limit, rng)
    is_exact = fit.model.cost <= _EXACT**2 * squared_norm(tensor)
    return fit if is_exact and fit.status is Status.CONVERGED else None


def _decompose(
    tensor: Array,
    core: Array,
    bases: list[Array],
    spectra: Array,
    symmetric: bool,
    limit: int,
    rng: np.random.Generator,
) -> Fit:
    """Fit the core and then the tensor, with at most ``limit`` steps for each."""
    if not core.any():  # The leading subspaces of a sparse tensor can miss it all.
        core = np.full_like(core, EPS * squared_norm(tensor) ** 0.5)
    # The slices must be invertible, so they run along the weakest mode.
    mode = min(range(3), key=lambda k: (core.shape[k], *spectra[k, ::-1]))
    runner = Runner("gauss-newton", _ROUGH_TRIANGULARIZATION if limit else {})
    factors, status = triangular_factors(core, mode, runner, rng)
    if symmetric:
        factors = [symmetric_factor(core, factors)]
    iterations = 0
    if limit and core.size < tensor.size / 2:
        model, _, iterations = refined(core, factors, limit, _CORE_TOLERANCE, rng)
        factors = model.point
    factors = [basis @ factor for basis, factor in zip(bases, factors, strict=False)]
    if not limit:
        return judged(Fit(CPModel(tensor, factors), status), squared_norm(tensor))
    fit = refined(tensor, factors, limit, 1e-12, rng)
    return fit._replace(iterations=fit.iterations + iterations)
