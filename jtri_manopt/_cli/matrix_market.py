"""Read a Matrix Market file with SciPy, after the checks that it lacks."""

import inspect
import io
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import scipy.io

from jtri_manopt._base.memory import check_family_fits
from jtri_manopt._cli.cells import FORTRAN_REAL
from jtri_manopt._cli.text import read_text

# The size is looked for in this many bytes, before the rest is read.
_HEAD = 2**20
_SIZE = re.compile(r"^[ \t]*\+?(\d+)[ \t]+\+?(\d+)\s", re.M)


def as_sparse_array(reader: Callable[..., Any]) -> dict[str, bool]:
    """Return the option without which newer versions of this SciPy reader warn."""
    return (
        {"spmatrix": False}
        if "spmatrix" in inspect.signature(reader).parameters
        else {}
    )


def read_matrix_market(path: Path) -> Any:
    """Return the matrix, after a check: SciPy silently cuts a bad value short."""
    if size := _SIZE.search(read_text(path, _HEAD)):
        check_family_fits((1, int(size[1]), int(size[2])))
    lines = read_text(path).splitlines()
    banner = lines[0].lower().replace("unsigned-", "").replace("integer", "real")
    words = [r"\+?\d+"] * 2 * ("coordinate" in banner)
    values = 0 if "pattern" in banner else 2 if "complex" in banner else 1
    words += [f"(?:{FORTRAN_REAL}|[+-]?(?:nan|inf|infinity))"] * values
    entry = re.compile(r"\s+".join(words), re.I)
    plain = [banner.replace("matrixmarket", "MatrixMarket")]
    for number, line in enumerate(lines, 1):
        if line := line.partition("%")[0].strip():
            is_size = len(plain) == 1
            if not (is_size or entry.fullmatch(line)):
                raise ValueError(
                    f"line {number}: expected {len(words)} numbers, with a point as "
                    f"the decimal mark, got {line[:40]!r}"
                )
            plain.append(line.lower().replace("d", "e").replace("+", ""))
    if len(plain) < 2 or 0 in map(int, plain[1].split()[:2]):
        raise ValueError("its matrix is empty")  # SciPy's reader would crash.
    if "general" not in banner:
        _check_one_triangle(banner, int(plain[1].split()[0]), plain[2:])
    stream = io.BytesIO("\n".join([*plain, ""]).encode())
    return scipy.io.mmread(stream, **as_sparse_array(scipy.io.mmread))


def _check_one_triangle(banner: str, size: int, entries: list[str]) -> None:
    """SciPy would fill a short triangle with zeros, and add a mirrored entry twice."""
    expected = size * (size - 1 if "skew" in banner else size + 1) // 2
    if "coordinate" in banner:
        places = {tuple(map(int, entry.split()[:2])) for entry in entries}
        if any(row != column and (column, row) in places for row, column in places):
            raise ValueError("it lists both triangles, so its banner must say general")
    elif len(entries) != expected:
        raise ValueError(f"a triangle has {expected} values, not {len(entries)}")
