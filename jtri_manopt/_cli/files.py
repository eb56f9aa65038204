"""Read matrices from .npy, .npz and .mat files, and write results."""

import os
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

FORMAT_VERSION = 1

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def read_matrices(path: Path, variable: str | None) -> Any:
    """Return the family in a file, in a form that `joint_schur` takes."""
    suffix = path.suffix.lower()
    if suffix not in (".npy", ".npz", ".mat"):
        raise ValueError("unknown file type; expected .npy, .npz or .mat")
    with path.open("rb") as stream:
        head = stream.read(520)
        stream.seek(0)
        if not head:
            raise ValueError("the file is empty")
        if suffix == ".mat":
            return _from_matlab(_pick(_read_mat(stream, head), variable))
        if not head.startswith((b"\x93NUMPY", b"PK")):
            raise ValueError("not a NumPy file (pickles are never loaded)")
        return _read_numpy(stream, variable)


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    """Write an .npz file whole or not at all."""
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as stream:
            np.savez(stream, format_version=FORMAT_VERSION, **arrays)
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _read_numpy(stream: Any, variable: str | None) -> Any:
    try:
        content = np.load(stream, allow_pickle=False)
        if not isinstance(content, np.ndarray):
            names = content.files if variable not in content.files else [variable]
            content = {name: content[name] for name in names}
    # A damaged file can fail in zipfile, zlib or the header's parser.
    except Exception as error:
        if "allow_pickle" in str(error):
            raise ValueError(
                "it holds Python objects, and pickles are never loaded; "
                "save one numeric (N, d, d) array"
            ) from None
        raise ValueError(f"the file is damaged: {error}") from None
    if isinstance(content, dict):
        return _pick(content, variable)
    if variable is not None:
        raise ValueError("a .npy file holds one unnamed array; leave out --variable")
    return content


def _read_mat(stream: Any, head: bytes) -> dict[str, Any]:
    if head.startswith((b"MATLAB 7.3", _HDF5_SIGNATURE)):
        raise ValueError(
            "MATLAB v7.3 (HDF5) files are not supported; save it again with "
            "save('file.mat', 'M', '-v7')"
        )
    try:
        content = scipy.io.loadmat(stream)
    except Exception as error:  # SciPy's reader has no one error type.
        raise ValueError(
            f"not a readable MATLAB file ({error}); save it again with '-v7'"
        ) from None
    return {name: value for name, value in content.items() if name[:2] != "__"}


def _pick(variables: Mapping[str, Any], name: str | None) -> Any:
    """Return the named variable, or the only one that can be a family."""
    listing = ", ".join(variables) or "nothing"
    if name is not None:
        if name not in variables:
            raise ValueError(f"no variable {name!r}; the file holds {listing}")
        return variables[name]
    stacks = [
        value
        for value in variables.values()
        if np.ndim(value) == 3 or getattr(value, "dtype", None) == np.dtype(object)
    ]
    candidates = stacks or list(variables.values())
    if len(candidates) != 1:
        raise ValueError(
            f"choose the matrices with --variable; the file holds {listing}"
        )
    return candidates[0]


def _from_matlab(value: Any) -> Any:
    """Convert a cell array, or a d x d x N stack, to N matrices."""
    if scipy.sparse.issparse(value):
        return value
    if value.dtype == object:
        return list(value.ravel(order="F"))
    if value.ndim != 3:
        return value
    if value.shape[0] != value.shape[1]:
        raise ValueError(
            f"a stack in a .mat file must be d x d x N, got {value.shape}; "
            "for N x d x d, save permute(M, [2 3 1])"
        )
    return np.moveaxis(value, -1, 0)
