"""The command line: ``python -m jtri_manopt [FILE]``."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jtri_manopt._base.checks import as_level
from jtri_manopt._base.linalg import Array
from jtri_manopt._base.status import ConvergenceWarning
from jtri_manopt._cli import files
from jtri_manopt.certificates import APosteriori, Bound, Enclosure, Sharp
from jtri_manopt.ground_truth import GroundTruth
from jtri_manopt.schur._joint_schur import joint_schur
from jtri_manopt.solve._solve import SchurResult

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command; return 0, 1 for bad input, or 3 without convergence."""
    options = _parser().parse_args(arguments)
    subject = options.file
    try:
        if options.file is None:
            print("No file given: solving a built-in example with noise 0.001.")
            matrices = GroundTruth.random(4, 3, sigma=1e-3).matrices
        else:
            matrices = files.read_matrices(options.file, options.variable)
        output = options.output
        if subject and output and output.exists() and output.samefile(subject):
            raise ValueError("--output would overwrite the input")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # It is in the report.
            result = joint_schur(matrices, certificates=_callbacks(options.sigma))
        if output is not None:
            subject = output
            files.write_arrays(output, _arrays(result))
    except (OSError, ValueError, TypeError, MemoryError) as error:
        cause = " ".join(str(getattr(error, "strerror", None) or error).split())
        print(f"jtri_manopt: {subject or 'error'}: {cause}", file=sys.stderr)
        return 1
    print(_report(result))
    return 0 if result.converged else 3


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m jtri_manopt",
        description="Jointly triangularize matrices and print their joint eigenvalues.",
    )
    parser.add_argument(
        "file",
        nargs="?",
        type=Path,
        metavar="FILE",
        help=".npy or .npz (N x d x d), or .mat (d x d x N, or a cell array); "
        "without it, a built-in example is solved",
    )
    parser.add_argument("--variable", metavar="NAME", help="the variable to read")
    parser.add_argument("--output", type=Path, help="write the result as an .npz file")
    parser.add_argument(
        "--sigma",
        type=_sigma,
        help="print error bounds for noise of at most this Frobenius norm on each "
        "matrix, or for an estimate of it with --sigma estimate",
    )
    return parser


def _sigma(text: str) -> float | str:
    try:
        return text if text == "estimate" else as_level(float(text), "sigma")
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected a non-negative number or 'estimate', got {text!r}"
        ) from None


def _callbacks(sigma: float | str | None) -> list[Any]:
    if sigma is None:
        return []
    level = None if sigma == "estimate" else sigma
    return [Enclosure(level, clusters=True), Sharp(level), APosteriori(level)]


def _report(result: SchurResult) -> str:
    count, size = result.eigenvalues.shape
    table = np.array2string(result.eigenvalues, precision=6, threshold=200)
    return "\n".join(
        [
            f"{count} matrices of size {size} x {size}",
            "Joint eigenvalues (a row for each matrix, a column for each eigenvalue):",
            table,
            f"Relative residual: {result.relative_residual:.3g}",
            f"Cost: {result.cost:.6g}",
            f"Status: {result.status} after {result.iterations} Gauss-Newton "
            f"iterations: {result.status.message}",
            *(_bound_line(b, result.eigenvalues) for b in result.certificates.values()),
        ]
    )


def _bound_line(bound: Bound, eigenvalues: Array) -> str:
    kind = f"{bound.kind}, estimated noise" if bound.estimated else bound.kind
    if not bound.valid:
        return f"{bound.name} ({kind}): no bound: {bound.reason}"
    # A certificate may have its own centers, and we print the diagonals.
    errors = bound.radius + np.abs(bound.center - eigenvalues)
    # The factor keeps a bound from being rounded down in print.
    lines = [
        f"{bound.name} ({kind}): alpha <= {1.005 * bound.alpha:.3g}, "
        f"eigenvalue errors <= {1.005 * errors.max():.3g}"
    ]
    labels = getattr(bound, "labels", np.arange(errors.shape[1]))
    is_single = np.bincount(labels)[labels] == 1
    for label in np.unique(labels[~is_single]):
        columns = np.flatnonzero(labels == label)
        lines.append(
            f"  cluster of multiplicity {len(columns)}, columns {columns.tolist()}: "
            f"errors <= {1.005 * errors[:, columns].max():.3g}"
        )
    if len(lines) > 1 and is_single.any():
        lines.append(
            f"  the others: errors <= {1.005 * errors[:, is_single].max():.3g}"
        )
    return "\n".join(lines)


def _arrays(result: SchurResult) -> dict[str, object]:
    names = ["point", "triangular", "eigenvalues", "cost", "relative_residual"]
    arrays = {name: getattr(result, name) for name in [*names, "converged"]}
    return {**arrays, "status": str(result.status)}


if __name__ == "__main__":
    sys.exit(main())
