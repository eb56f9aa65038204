"""Pencils against dividing by B: ``python -m benchmarks.pencils``."""

import warnings

import numpy as np
import scipy.linalg
from threadpoolctl import threadpool_limits

import jtri_manopt as jt
from benchmarks import kinds
from benchmarks.common import matching, print_table
from benchmarks.eigenvalues import rms_error


def two_parameter(rng, condition, size=4):
    """Return Δ₀, Δ₁, Δ₂ of a two-parameter problem with at least this cond(Δ₀)."""
    a, b, c = rng.standard_normal((3, 2, size, size))
    # Δ₀ is singular if the two pencils (B_k, C_k) share an eigenvalue.
    for k, gap in enumerate([0, 1 / condition]):
        left, values, right = np.linalg.svd(b[k] - c[k])
        b[k] += (gap - values[-1]) * np.outer(left[:, -1], right[-1])
    return kinds.operator_determinants(a, b, c)


def residual(matrices, b, values, vectors):
    """Return the largest ``‖A x − λ B x‖ / (‖A‖ + |λ| ‖B‖)``, for unit vectors."""
    misses = np.linalg.norm(matrices @ vectors - b @ vectors * values[:, None], axis=1)
    norms = np.linalg.norm(matrices, 2, axis=(1, 2))[:, None]
    return (misses / (norms + np.abs(values) * np.linalg.norm(b, 2))).max()


def noisy(seed, size, count, condition, level, b_share=1):
    """Return noisy ``Y diag(α_n) Z`` and ``Y diag(β) Z``, and ``α_n / β``."""
    rng = np.random.default_rng(seed)
    values = np.vstack([rng.standard_normal((count, size)), rng.uniform(0.5, 2, size)])
    left, right = (kinds.basis(rng, size, condition) / condition for _ in range(2))
    noise = level * rng.standard_normal((count + 1, size, size))
    noise[-1] *= b_share
    slices = left * values[:, None] @ right + noise
    return slices[:-1], slices[-1], values[:-1] / values[-1]


def gain(size, count, condition, seeds):
    """Return the median error of ``joint_eig(B⁻¹ A)`` over ours."""
    ratios = []
    for seed in range(seeds):
        matrices, b, expected = noisy(seed, size, count, condition, 1e-3 / condition**2)
        ours, theirs = (
            jt.joint_eig(matrices, b=b),
            jt.joint_eig(np.linalg.solve(b, matrices)),
        )
        errors = [rms_error(result.eigenvalues, expected) for result in (ours, theirs)]
        ratios.append(errors[1] / errors[0])
    return float(np.median(ratios))


def covered(size, count, condition, seeds):
    """Return how often 1.96 standard errors hold the truth."""
    inside = []
    for seed in range(seeds):
        matrices, b, expected = noisy(seed, size, count, condition, 1e-3 / condition**2)
        result = jt.joint_eig(matrices, b=b)
        order = matching(result.eigenvalues, expected)
        errors = np.abs(result.eigenvalues[:, order] - expected)
        inside.append(errors <= 1.96 * result.standard_errors[:, order])
    return f"{np.mean(inside):.0%}"


def exact_row(condition):
    """Return the largest residuals over 20 two-parameter problems."""
    found = []
    for seed in range(20):
        b, *matrices = two_parameter(np.random.default_rng(seed), condition)
        ours = jt.joint_eig(matrices, b=b)
        divided = np.array([scipy.linalg.solve(b, matrix) for matrix in matrices])
        vectors = np.linalg.eig(divided[0] + 0.7 * divided[1])[1]
        values = np.einsum("nii->ni", np.linalg.solve(vectors, divided @ vectors))
        pairs = (ours.eigenvalues, ours.eigenvectors), (values, vectors)
        found.append([np.linalg.cond(b), *(residual(matrices, b, *p) for p in pairs)])
    ours, theirs = np.max(found, axis=0)[1:]
    return {"cond(B)": np.median(found, axis=0)[0], "b=B": ours, "B⁻¹A": theirs}


if __name__ == "__main__":
    warnings.simplefilter("ignore", scipy.linalg.LinAlgWarning)
    with threadpool_limits(1):
        print_table("Largest residual", [*map(exact_row, (1e3, 1e7, 1e11))])
        rows = [
            {"d, N, κ": str(case)[1:-1], "B⁻¹A's error ÷ ours": gain(*case, 50)}
            | {"covered": covered(*case, 50)}
            for case in [(5, 2, 3), (8, 4, 10), (8, 4, 100), (20, 3, 10)]
        ]
        print_table("Noise on the A_n and on B", rows)
