"""Pictures of results. They need matplotlib, which the ``plot`` extra installs.

Each function draws into ``ax``, or into a new figure, and returns the axes.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from itertools import cycle
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linear_sum_assignment

from jtri_manopt import certificates
from jtri_manopt._base import checks
from jtri_manopt._base.linalg import EPS, Array, safe_norm
from jtri_manopt.certificates._callbacks import checked_truth
from jtri_manopt.eig import EigResult
from jtri_manopt.ground_truth import GroundTruth
from jtri_manopt.problem import JointTriangularization
from jtri_manopt.solve import Comparison, SchurResult, solve

__all__ = ["bounds", "convergence", "eigenvalues", "matrices"]

# Okabe and Ito's colours, which survive colour blindness; markers repeat the cue.
_COLORS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"]
_STYLES = [{"color": c, "marker": m} for c, m in zip(_COLORS, "os^DvP", strict=True)]
# 95% of a real, and of a circular complex, Gaussian lie within so many RMS errors.
_REAL_95, _COMPLEX_95 = 1.96, 1.73


def convergence(
    comparison: Comparison,
    quantity: Literal["cost", "gradient_norm"] = "cost",
    *,
    ax: Any = None,
) -> Any:
    """Draw each optimizer's progress against time.

    Parameters
    ----------
    comparison : Comparison
        From `compare`.
    quantity : {"cost", "gradient_norm"}
        The cost is drawn as its excess over the lowest that any run reached.
    ax : matplotlib.axes.Axes, optional

    See Also
    --------
    jtri_manopt.compare : It makes the comparison.

    Examples
    --------
    >>> import jtri_manopt as jt
    >>> truth = jt.GroundTruth.random(4, 3, condition_number=2, sigma=1e-6)
    >>> problem = jt.JointTriangularization(truth.matrices)
    >>> ax = jt.plot.convergence(jt.compare(problem))
    """
    if not isinstance(comparison, Comparison):
        raise TypeError("convergence draws what compare(problem, optimizers) returns")
    if quantity not in ("cost", "gradient_norm"):
        raise ValueError(f"quantity must be 'cost' or 'gradient_norm': {quantity!r}")
    ax = _axes(ax)
    lowest = min(trace.costs.min() for trace in comparison.values())
    # A logarithmic axis has no zero, and smaller differences are rounding.
    floor = 1e3 * EPS * abs(lowest) or EPS
    for (name, trace), style in zip(comparison.items(), cycle(_STYLES)):
        excess = np.maximum(trace.costs - lowest, floor)
        values = excess if quantity == "cost" else trace.gradient_norms
        spacing = None if len(values) < 20 else 0.08
        ax.plot(trace.times, values, label=name, markevery=spacing, **style)
    ax.set(xscale="log", yscale="log", xlabel="time (seconds)")
    ax.set_ylabel("cost − lowest cost" if quantity == "cost" else "gradient norm")
    return _with_legend(ax)


def matrices(problem: Any, result: SchurResult, *, ax: Any = None) -> Any:
    """Draw the size of each entry, as an RMS over the family, before and after.

    Parameters
    ----------
    problem : JointTriangularization or array_like, shape (N, d, d)
    result : SchurResult
    ax : matplotlib.axes.Axes, optional

    See Also
    --------
    eigenvalues : The diagonals, with their error bars.

    Examples
    --------
    >>> import jtri_manopt as jt
    >>> truth = jt.GroundTruth.random(4, 3, condition_number=2, sigma=1e-6)
    >>> problem = jt.JointTriangularization(truth.matrices)
    >>> ax = jt.plot.matrices(problem, jt.solve(problem))
    """
    if not isinstance(result, SchurResult):
        raise TypeError(
            f"result must come from joint_schur or solve, got {type(result).__name__}"
        )
    before = checks.as_matrices(getattr(problem, "matrices", problem))[0]
    after = checks.as_shaped(result.triangular, "result.triangular", before.shape)
    count, size, _ = before.shape
    gap = np.full((size, 1 + size // 8), np.nan)
    left, right = (safe_norm(stack, axis=0) / count**0.5 for stack in (before, after))
    picture = np.hstack([left, gap, right])
    picture = np.maximum(picture, EPS * np.nanmax(picture) or 1.0)
    ax = _axes(ax, (7, 2.9))
    image = ax.imshow(picture, norm="log", cmap="cividis")
    ax.figure.colorbar(image, ax=ax, label="RMS of the entry over $n$", shrink=0.9)
    middle = (size - 1) / 2
    labels = ["before: $M_n$", "after: $U^H M_n U$"]
    ax.set_xticks([middle, middle + size + gap.shape[1]], labels)
    ax.set(ylabel="row", yticks=sorted({0, size - 1}), frame_on=False)
    ax.tick_params(length=0)
    return ax


def eigenvalues(
    estimate: EigResult | certificates.Bound | SchurResult,
    matrix: int = 0,
    *,
    truth: ArrayLike | None = None,
    centered: bool = False,
    ax: Any = None,
) -> Any:
    """Draw one matrix's eigenvalues: real ones with bars, complex ones with discs.

    Parameters
    ----------
    estimate : EigResult, Bound or SchurResult
        They give 95% intervals, the certificate's radii, and no errors. The
        members of a cluster are joined.
    matrix : int
        The index ``n`` of the matrix.
    truth : array_like, shape (N, d), optional
        The true joint eigenvalues, in any order of the columns.
    centered : bool
        Subtract the estimates, so that small errors can be seen.
    ax : matplotlib.axes.Axes, optional

    See Also
    --------
    jtri_manopt.joint_eig : It gives the standard errors.

    Examples
    --------
    >>> import jtri_manopt as jt
    >>> truth = jt.GroundTruth.random(4, 3, condition_number=2, sigma=1e-6)
    >>> ax = jt.plot.eigenvalues(jt.joint_eig(truth.matrices), truth=truth.eigenvalues)
    """
    centers, radii, label = _centers_and_radii(estimate)
    if not isinstance(matrix, int | np.integer) or not -len(centers) <= matrix < len(
        centers
    ):
        raise ValueError(f"matrix must be the index of one of {len(centers)} matrices")
    origin = centers[matrix] if centered else 0
    points, radius, true = centers[matrix] - origin, radii[matrix], np.empty(0)
    if truth is not None:
        truth = checks.as_shaped(truth, "truth", centers.shape)
        distances = np.linalg.norm(centers[:, :, None] - truth[:, None], axis=0)
        true = truth[matrix, linear_sum_assignment(distances)[1]] - origin
    name = f"eigenvalue of $M_{{{matrix}}}$" + (" − estimate" if centered else "")
    ax, cross = _axes(ax), {"color": _COLORS[1], "label": "truth", "zorder": 3}
    if np.iscomplexobj(points):
        rims = points + radius * np.exp(np.linspace(0, 2j * np.pi, 65))[:, None]
        ax.plot(rims.real, rims.imag, color=_COLORS[0], linewidth=1)
        ax.plot(points.real, points.imag, ".", color=_COLORS[0], label=label)
        ax.set(xlabel=f"{name}: real part", ylabel="imaginary part", aspect="equal")
        true_places: tuple[Array, Array] = (true.real, true.imag)
    else:
        places = np.arange(len(points))
        bars = None if np.isnan(radius).all() else radius
        ax.errorbar(
            places, points, bars, fmt="o", capsize=4, color=_COLORS[0], label=label
        )
        ax.set(xlabel="joint eigenvalue $i$", ylabel=name)
        ax.locator_params(axis="x", integer=True)
        true_places = (places, true.real)
    _mark_clusters(ax, _clusters(estimate), points)
    if truth is not None:
        ax.plot(*true_places, "x", markeredgewidth=2, **cross)
    ax.margins(y=0.25)  # Room for the legend.
    return _with_legend(ax)


def bounds(
    truth: GroundTruth,
    sigmas: ArrayLike | None = None,
    callbacks: Callable[[GroundTruth], Iterable[Any]] | None = None,
    *,
    ax: Any = None,
) -> Any:
    """Solve a planted family at each noise level; draw the bounds and the true ``α``.

    A proved bound has a solid line, and an estimate a dotted one. A line ends where
    its certificate no longer applies.

    Parameters
    ----------
    truth : GroundTruth
        Its noise is rescaled to each level.
    sigmas : array_like, shape (K,), optional
        By default from 1e-6 to 1.
    callbacks : callable, optional
        Takes the truth at one level, and returns certificate callbacks whose records
        have an ``alpha``. By default APriori, APosteriori, Sharp and Enclosure.
    ax : matplotlib.axes.Axes, optional

    See Also
    --------
    jtri_manopt.certificates.Enclosure : The one bound that is proved.

    Examples
    --------
    >>> import jtri_manopt as jt
    >>> truth = jt.GroundTruth.random(4, 3, condition_number=2, sigma=1e-6)
    >>> ax = jt.plot.bounds(truth)
    """
    if callbacks is not None and not callable(callbacks):
        raise TypeError(
            "callbacks must be a function of the truth, such as "
            "lambda truth: [Sharp(truth.sigma)]"
        )
    if not checked_truth(truth).noise.any():
        raise ValueError("truth has no noise to rescale; give it a noise array")
    levels = np.geomspace(1e-6, 1, 13) if sigmas is None else sigmas
    levels = checks.as_nonnegative(levels, "sigmas").ravel()
    errors: list[float] = []
    alphas: dict[str, Array] = {}
    dashes: dict[str, str] = {}
    for index, sigma in enumerate(levels):
        noisy = GroundTruth(truth.eigenvectors, truth.eigenvalues, truth.noise, sigma)
        problem = JointTriangularization(noisy.matrices)
        result = solve(problem, certificates=(callbacks or _all_bounds)(noisy))
        errors.append(noisy.distance(result.point))
        for name, bound in result.certificates.items():
            alphas.setdefault(name, np.full(len(levels), np.inf))[index] = bound.alpha
            dashes[name] = "-" if getattr(bound, "kind", "") == "rigorous" else ":"
    ax = _axes(ax)
    for (name, values), style in zip(alphas.items(), cycle(_STYLES)):
        finite = np.where(values < np.inf, values, np.nan)
        ax.plot(levels, finite, label=name, ls=dashes[name], fillstyle="none", **style)
    ax.plot(levels, errors, "--", color="black", label="true error")
    ax.set(xscale="log", yscale="log", xlabel=r"noise level $\sigma$")
    ax.set_ylabel(r"distance $\alpha$ from an exact triangularizer")
    return _with_legend(ax)


def _all_bounds(truth: GroundTruth) -> list[Any]:
    observable = (certificates.APosteriori, certificates.Sharp, certificates.Enclosure)
    return [certificates.APriori(truth), *(bound(truth.sigma) for bound in observable)]


def _clusters(estimate: Any) -> list[Array]:
    """Return the indices of each cluster that has several members."""
    if isinstance(estimate, EigResult):
        groups = [np.array(cluster.indices) for cluster in estimate.clusters]
    elif (labels := getattr(estimate, "labels", None)) is not None:
        groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    else:
        groups = []
    return [group for group in groups if len(group) > 1]


def _mark_clusters(ax: Any, clusters: list[Array], points: Array) -> None:
    for members, style in zip(clusters, cycle(_STYLES[2:])):
        values = points[members]
        places = (
            (values.real, values.imag) if np.iscomplexobj(values) else (members, values)
        )
        label = f"cluster of {len(members)}"
        ax.plot(*places, linestyle=":", fillstyle="none", ms=13, label=label, **style)


def _centers_and_radii(estimate: Any) -> tuple[Array, Array, str]:
    """Return the eigenvalues and their radii, NaN if there are none, and a label."""
    if isinstance(estimate, EigResult):
        factor = _COMPLEX_95 if np.iscomplexobj(estimate.eigenvalues) else _REAL_95
        radii = factor * estimate.standard_errors
        label = "estimate" if np.isnan(radii).all() else "estimate, 95% interval"
        return estimate.eigenvalues, radii, label
    if isinstance(estimate, certificates.Bound):
        kind = estimate.kind if estimate.valid else "not valid"
        radii = np.where(estimate.valid, estimate.radius, np.nan)
        return estimate.center, radii, f"{estimate.name} ({kind})"
    if isinstance(estimate, SchurResult):
        values = estimate.eigenvalues
        return values, np.full(values.shape, np.nan), "estimate"
    raise TypeError(
        "estimate must be a result of joint_eig or joint_schur, or a certificate "
        f"with radii, got {type(estimate).__name__}"
    )


def _axes(ax: Any, size: tuple[float, float] = (6.4, 4)) -> Any:
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError("plots need matplotlib: pip install matplotlib") from None
    return plt.subplots(figsize=size, layout="constrained")[1]


def _with_legend(ax: Any) -> Any:
    ax.grid(alpha=0.3)
    ax.legend(fontsize="small")
    return ax
