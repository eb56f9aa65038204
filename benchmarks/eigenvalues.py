"""The accuracy of joint_eig: ``python -m benchmarks.eigenvalues``."""

import numpy as np
from scipy.spatial.distance import pdist
from threadpoolctl import threadpool_limits

import jtri_manopt as jt
from benchmarks import applications
from benchmarks.common import best_times, matching, print_table
from benchmarks.kinds import FREQUENCIES


def rms_error(found, expected):
    """Return the RMS error after matching the columns."""
    errors = found[:, matching(found, expected)] - expected
    return float(np.sqrt(np.mean(np.abs(errors) ** 2)))


def estimates(matrices, rng):
    """Return the joint eigenvalues by each method."""
    return {
        "joint_eig": jt.joint_eig(matrices).eigenvalues,
        "triangular diagonal": jt.joint_schur(matrices).eigenvalues,
        "Rayleigh quotients": applications.rayleigh_quotients(matrices, rng),
    }


def compare_errors(title, errors):
    """Print each method's median over the runs, and its ratio to joint_eig's."""
    medians = {name: float(np.median([e[name] for e in errors])) for name in errors[0]}
    rows = [
        {"method": name, "median": value, "÷ joint_eig": value / medians["joint_eig"]}
        for name, value in medians.items()
    ]
    print_table(title, rows)


def accuracy(rng):
    """Compare RMS errors on ill-conditioned planted families."""
    truths = [jt.GroundTruth.random(10, 10, 100, 1e-3, rng=seed) for seed in range(100)]
    errors = [
        {k: rms_error(v, t.eigenvalues) for k, v in estimates(t.matrices, rng).items()}
        for t in truths
    ]
    compare_errors("RMS error: d = 10, N = 10, κ = 100, σ = 1e-3, 100 seeds", errors)


def speed(rng):
    """Time joint_eig with its standard errors, and the rival, against joint_schur."""
    rows = []
    for case in [
        (20, 5, 10, 1e-3),
        (30, 3, 1000, 1e-6),
        (80, 2, 100, 1e-3),
        (50, 20, 10, 1e-3),
    ]:
        truth = jt.GroundTruth.random(*case)
        schur, eig, rival = best_times(
            [
                lambda t=truth: jt.joint_schur(t.matrices),
                lambda t=truth: jt.joint_eig(t.matrices).standard_errors,
                lambda t=truth: applications.rayleigh_quotients(t.matrices, rng),
            ]
        )
        ours = rms_error(jt.joint_eig(truth.matrices).eigenvalues, truth.eigenvalues)
        # The timing has drawn an unknown number of pencils, so seed these anew.
        seeded = map(np.random.default_rng, range(21))
        theirs = [applications.rayleigh_quotients(truth.matrices, r) for r in seeded]
        errors = [rms_error(found, truth.eigenvalues) for found in theirs]
        rows.append(
            {
                "d, N, κ, σ": str(case)[1:-1],
                "ms": 1e3 * eig,
                "÷ joint_schur's": eig / schur,
                "÷ rival's": eig / rival,
                "rival's error ÷ ours": np.median(errors) / ours,
            }
        )
    print_table("joint_eig with its standard errors", rows)


def coverage(rng):
    """Count how often the interval of 1.96 standard errors holds the truth."""
    rows = []
    for size, count, condition, refine, seeds in [
        (10, 10, 100, True, 200),
        (10, 10, 5, True, 200),
        (5, 4, 5, True, 400),
        (30, 5, 10, True, 20),
        (50, 3, 100, True, 20),
        (10, 10, 100, False, 50),
    ]:
        inside = []
        for seed in range(seeds):
            truth = jt.GroundTruth.random(size, count, condition, 0, rng=seed)
            noise = 1e-3 / size * rng.standard_normal(truth.matrices.shape)
            result = jt.joint_eig(truth.matrices + noise, refine=refine)
            order = matching(result.eigenvalues, truth.eigenvalues)
            errors = np.abs(result.eigenvalues[:, order] - truth.eigenvalues)
            inside.append(errors <= 1.96 * result.standard_errors[:, order])
        case = {"d, N, κ": f"{size}, {count}, {condition}", "refine": refine}
        rows.append(case | {"seeds": seeds, "covered": f"{np.mean(inside):.1%}"})
    print_table("95% intervals under Gaussian noise", rows)


def without_commuting(rng):
    """Count the triangularizable families that end at or below the planted cost."""
    rows = []
    for sigma in (0.0, 1e-6, 1e-3, 0.1):
        solved = 0
        for _ in range(100):
            basis = np.linalg.qr(rng.standard_normal((10, 10)))[0]
            triangles, noise = rng.standard_normal((2, 5, 10, 10))
            matrices = basis @ np.triu(triangles) @ basis.T + sigma / 10 * noise
            solved += jt.joint_schur(matrices).cost <= jt.cost(basis, matrices) + 1e-24
        rows.append({"σ": sigma, "solved of 100": solved})
    print_table("Triangularizable but not commuting: d = 10, N = 5", rows)


def katsura(rng):
    """Find all roots of Katsura-5."""
    system = applications.katsura(5)
    matrices = applications.multiplication_matrices(*system)
    roots = jt.joint_eig(matrices).eigenvalues
    real = np.count_nonzero(np.abs(roots.imag).max(axis=0) < 1e-8)
    gap = pdist(np.vstack([roots.real, roots.imag]).T).min()
    errors = [
        {
            name: applications.residuals(*system, values).max()
            for name, values in estimates(matrices, rng).items()
        }
        for _ in range(21)
    ]
    title = f"Katsura-5: {roots.shape[1]} roots, {real} real, at least {gap:.2g} apart"
    compare_errors(f"{title}. Largest residual, over 21 pencils", errors)
    print(f"\nThe best pencil: {min(e['Rayleigh quotients'] for e in errors):.3g}")


def esprit(rng):
    """Recover paired frequencies, of which some share one coordinate."""
    errors, paired = [], 0
    for _ in range(100):
        matrices = applications.esprit_matrices(FREQUENCIES, 20, 0.3, rng)
        found = {
            k: np.angle(v) / (2 * np.pi) for k, v in estimates(matrices, rng).items()
        }
        errors.append({name: rms_error(f, FREQUENCIES) for name, f in found.items()})
        paired += errors[-1]["joint_eig"] < 0.003  # One wrong pair would give 0.01.
    title = f"ESPRIT, 5 tones, 20 x 20 samples, noise 0.3: {paired} of 100 paired"
    compare_errors(f"{title}. RMS error in cycles per sample", errors)


if __name__ == "__main__":
    with threadpool_limits(1):
        for part in (accuracy, coverage, without_commuting, katsura, esprit, speed):
            part(np.random.default_rng(12345))
