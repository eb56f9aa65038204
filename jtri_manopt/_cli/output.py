"""Word the results, and write them to a file."""

import os
import uuid
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from jtri_manopt._base.linalg import Array, binary_scale, matching
from jtri_manopt._base.status import advised
from jtri_manopt.certificates import Bound
from jtri_manopt.eig import EigResult
from jtri_manopt.solve import SchurResult

FORMAT_VERSION = 1
# A longer table is abridged: that is some pages.
_MOST_PRINTED = 5000


def named_arrays(result: SchurResult, eig: EigResult | None) -> dict[str, Any]:
    """Return the results under the names that they have in the output file."""
    names = ["point", "triangular", "eigenvalues", "cost", "relative_residual"]
    arrays = {name: getattr(result, name) for name in [*names, "converged"]}
    arrays |= {"status": str(result.status), "format_version": FORMAT_VERSION}
    return arrays if eig is None else arrays | _eig_arrays(result, eig)


def report(result: SchurResult, eig: EigResult | None, arrays: dict[str, Any]) -> str:
    """Return what the command prints, given the results and their `named_arrays`."""
    count, size = result.eigenvalues.shape
    lines = [
        f"{count} {'matrix' if count == 1 else 'matrices'} of size {size} x {size}",
        "Joint eigenvalues (a row for each matrix, a column for each eigenvalue):",
        _table(result.eigenvalues, precision=6),
        f"Relative residual: {result.relative_residual:.3g}",
        f"Cost: {result.cost:.6g}",
        f"Status: {result.status} after {result.iterations} Gauss-Newton "
        f"iterations: {advised(result.status, ['max_time'])}",
        *(_bound_lines(b, result.eigenvalues) for b in result.certificates.values()),
    ]
    if any(bound.estimated for bound in result.certificates.values()):
        lines.append(
            "An estimated sigma misses most sampling error; for matrices estimated "
            "from samples, use joint_eig's replicates."
        )
    if eig is not None:
        lines += [
            f"Estimates by joint_eig ({eig.method}; {eig.status}), columns as above:",
            _table(arrays["eig_eigenvalues"], precision=8),
            "Their standard errors (first-order estimates):",
            _table(arrays["eig_standard_errors"], formatter={"float": "{:.1e}".format}),
            *([eig.reason.capitalize()] if eig.reason else []),
        ]
    return "\n".join(lines)


def write(path: Path, arrays: dict[str, Any]) -> None:
    """Write a .mat file if that is the suffix, or else .npz: whole or not at all."""
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as stream:
            if path.suffix.lower() == ".mat":
                pages = np.moveaxis(arrays["triangular"], 0, -1)
                scipy.io.savemat(stream, arrays | {"triangular": pages})
            else:
                np.savez(stream, **arrays)
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _table(values: Array, **style: Any) -> str:
    table = np.array2string(values, threshold=_MOST_PRINTED, **style)
    if values.size > _MOST_PRINTED:
        table += "\n(abridged: --output keeps them all)"
    return table


def _eig_arrays(result: SchurResult, eig: EigResult) -> dict[str, Any]:
    """Return the estimates, with their columns in the order of the triangles'."""
    units = binary_scale(np.hstack([result.eigenvalues, eig.eigenvalues]), axis=1)
    order = matching(
        eig.eigenvalues / units[:, None], result.eigenvalues / units[:, None]
    )
    arrays = {
        f"eig_{name}": getattr(eig, name)
        for name in ("eigenvalues", "standard_errors", "eigenvectors")
    }
    return {name: a[:, order] for name, a in arrays.items() if a is not None}


def _bound_lines(bound: Bound, eigenvalues: Array) -> str:
    kind = f"{bound.kind}, estimated noise" if bound.estimated else bound.kind
    if confidence := getattr(bound, "confidence", None):
        kind += f", confidence {confidence}"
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
