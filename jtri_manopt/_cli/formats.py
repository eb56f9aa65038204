"""List what a file holds, from its headers, and load a variable on demand."""

import math
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse

from jtri_manopt._base.memory import check_fits
from jtri_manopt._cli import text
from jtri_manopt._cli.matrix_market import as_sparse_array, read_matrix_market

Kind = Literal["numbers", "cell", "struct", "pickle", "other"]

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".asc")
_HDF5 = b"\x89HDF\r\n\x1a\n"
_OCTAVE = re.compile(
    rb"\AOctave-1-[LB]|^[#%] (Created by Octave|type: \w+ *\w*$)", re.M
)
_MATLAB_NUMBERS = re.compile(r"double|single|sparse|logical|u?int\d+")


class Variable(NamedTuple):
    """One named thing in a file. ``load`` gives an array, a list or a dict."""

    name: str
    shape: tuple[int, ...]
    kind: Kind
    load: Callable[[], Any]


def variables(path: Path, spelling: text.Spelling, notes: list[str]) -> list[Variable]:
    """Return the file's variables; those of text and .npy have no names."""
    with path.open("rb") as stream:
        head = stream.read(512)
    suffix = path.suffix.lower()
    if not head:
        raise ValueError("the file is empty")
    if _OCTAVE.search(head) or (suffix == ".mat" and head.startswith(_HDF5)):
        raise ValueError(
            "this is one of Octave's own formats (text, binary or HDF5); save it again "
            "with save('-v7', 'file.mat')"
        )
    if suffix == ".mat":
        return _matlab_hdf5(path) if head.startswith(b"MATLAB 7.3") else _matlab(path)
    if suffix in (".npy", ".npz"):
        return _numpy(path, head)
    if head.startswith(b"%%MatrixMarket") or ".mtx" in map(str.lower, path.suffixes):
        with _reading("the Matrix Market file is damaged"):
            return [of_value("", read_matrix_market(path))]
    if suffix in text.COMPRESSIONS:
        suffix = Path(path.stem).suffix.lower()
    if suffix in TEXT_SUFFIXES:
        matrices = text.read_tables(path, spelling, notes)
        return [of_value("", matrix) for matrix in matrices]
    if suffix in (".xlsx", ".xlsm", ".xls", ".ods"):
        raise ValueError("unknown file type; save the sheet as CSV")
    if suffix in (".nb", ".wl", ".mx", ".m"):
        raise ValueError(
            f"programs are not read; {text.MATHEMATICA_ADVICE}, and in MATLAB use save"
        )
    known = ", ".join([".npy", ".npz", ".mat", ".mtx", *TEXT_SUFFIXES])
    raise ValueError(f"unknown file type; expected one of {known}")


def of_value(name: str, value: Any) -> Variable:
    """Describe a value that is loaded already."""
    value = _plain(value)
    if isinstance(value, dict | list):
        kind: Kind = "struct" if isinstance(value, dict) else "cell"
        return Variable(name, (len(value),), kind, lambda: value)
    array = value if scipy.sparse.issparse(value) else np.asarray(value)
    return Variable(name, array.shape, _kind(array.dtype), lambda: array)


def _plain(value: Any) -> Any:
    """Turn SciPy's form of a cell array into a list, and of a struct into a dict."""
    if not isinstance(value, np.ndarray):
        return value
    value = value.reshape(_squeezed(value.shape))
    if value.dtype.names:  # A field of a struct array is a cell array.
        fields = {name: value[name] for name in value.dtype.names}
        return {k: v.item() if v.size == 1 else v for k, v in fields.items()}
    return list(value.ravel(order="F")) if value.dtype == object else value


def _squeezed(shape: Any) -> tuple[int, ...]:
    """Drop the spare axes of a stack such as d x d x 1 x N."""
    return tuple(int(length) for length in shape if length != 1 or len(shape) <= 3)


def _kind(dtype: np.dtype) -> Kind:
    if dtype.hasobject:
        return "pickle"
    return "numbers" if dtype.kind in "biufc" else "other"


@contextmanager
def _reading(complaint: str) -> Iterator[None]:
    """Word a reader's failure: the libraries have no one type of error."""
    try:
        yield
    except (MemoryError, PermissionError, DeprecationWarning):
        raise
    except Exception as error:
        raise ValueError(f"{complaint} ({error})") from None


def _lazy(name: str, shape: Any, kind: Kind, read: Callable[[], Any]) -> Variable:
    @cache
    def load() -> Any:
        if kind == "pickle":
            raise ValueError(
                "it holds Python objects, and pickles are never loaded; save one "
                "numeric (N, d, d) array"
            )
        check_fits(8 * math.prod(shape), f"reading {name or 'the array'}")
        with _reading("the file is damaged"):
            return _plain(read())

    return Variable(name, _squeezed(shape), kind, load)


def _numpy(path: Path, head: bytes) -> list[Variable]:
    def described(name: str, stream: Any, read: Callable[[], Any]) -> Variable:
        header = np.lib.format.read_array_header_2_0
        if np.lib.format.read_magic(stream) == (1, 0):
            header = np.lib.format.read_array_header_1_0
        shape, _, dtype = header(stream)
        return _lazy(name, shape, _kind(dtype), read)

    def member(name: str) -> Any:
        with np.load(path, allow_pickle=False) as archive:
            return archive[name]

    if not head.startswith((b"\x93NUMPY", b"PK")):
        raise ValueError("not a NumPy file (pickles are never loaded)")
    with _reading("the file is damaged"), path.open("rb") as file:
        if not head.startswith(b"PK"):
            return [described("", file, partial(np.load, path, allow_pickle=False))]
        with zipfile.ZipFile(file) as archive:
            names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
            if {"format", "shape", "data"} <= {*names}:  # From scipy.sparse.save_npz.
                read = partial(scipy.sparse.load_npz, path)
                return [_lazy("", member("shape"), "numbers", read)]
            return [
                described(name, archive.open(f"{name}.npy"), partial(member, name))
                for name in names
            ]


def _matlab(path: Path) -> list[Variable]:
    def read(name: str) -> Any:
        options = as_sparse_array(scipy.io.loadmat)
        return scipy.io.loadmat(path, variable_names=[name], **options)[name]

    with _reading(
        "not a readable MATLAB file; save it again with '-v7', or name text .txt"
    ):
        return _matlab_variables(scipy.io.whosmat(path), read)


def _matlab_hdf5(path: Path) -> list[Variable]:
    try:
        import h5py
        from pymatreader import read_mat
    except ImportError:
        raise ValueError(
            "MATLAB v7.3 files need the extra 'matlab' (pip install pymatreader); or "
            "save it again with '-v7'"
        ) from None

    def header(name: str, node: Any) -> tuple[str, Any, str]:
        kind = np.bytes_(node.attrs.get("MATLAB_class", "double")).decode()
        if "MATLAB_sparse" in node.attrs:
            return name, (node.attrs["MATLAB_sparse"], len(node["jc"]) - 1), "sparse"
        return name, getattr(node, "shape", (1, 1))[::-1], kind

    complaint = "not a readable MATLAB v7.3 file; save it again with '-v7'"
    with _reading(complaint), h5py.File(path) as file:
        headers = [header(name, node) for name, node in file.items() if name[0] != "#"]
    cells = {name for name, _, kind in headers if kind == "cell"}

    def read(name: str) -> Any:
        value = read_mat(path, [name])[name]
        # The reader unwraps a cell that holds one item.
        return [value] if name in cells and not isinstance(value, list) else value

    return _matlab_variables(headers, read)


def _matlab_variables(headers: Any, read: Callable[[str], Any]) -> list[Variable]:
    """MATLAB sorts M10 before M2, so sort by the numbers in the names."""

    def natural(header: Any) -> list[Any]:
        return [int(x) if x.isdigit() else x for x in re.split(r"(\d+)", header[0])]

    found = []
    for name, shape, kind in sorted(headers, key=natural):
        if _MATLAB_NUMBERS.fullmatch(kind):
            kind = "numbers"
        elif kind not in ("cell", "struct"):
            kind = "other"
        found.append(_lazy(name, shape, kind, partial(read, name)))
    return found
