"""Read one square matrix from text, as NumPy, MATLAB and spreadsheets write it."""

import codecs
import csv
import re
from pathlib import Path

import numpy as np

from jtri_manopt._base.linalg import Array
from jtri_manopt._base.memory import check_fits

# A row's line number and its cells.
Row = tuple[int, list[str]]

# The one that gives the most numbers is taken. In a tie, commas are decimal ones.
_DELIMITERS, _SAMPLED_LINES = ";\t| ,", 20
# The text, its lines and its cells as Python strings, in bytes for each in the file.
_OVERHEAD = 6
_REAL = r"(?:(?:\d[\d.,]*\d\.?|\d\.?|[.,]\d+)(?:[eEdD][+-]?\d+)?|nan|inf)"
_NUMBER = re.compile(
    rf"[+-]?{_REAL}|\(?(?:[+-]?{_REAL}(?=[+-]))?[+-]{{0,2}}{_REAL}[ij]\)?", re.I
)
_SPACED_SIGN = re.compile(rf"(?<=\d) +([+-]) +(?={_REAL}[ij])")
_BARE_UNIT = re.compile(r"(?<=\d[+-])(?=[ij]\b)")
_NO_VALUE = re.compile(r"n/?a|null|none|-+|#[\w/]+[!?]?", re.I)
_COMMON_FACTOR = re.compile(r"^ *(1\.0e[+-]\d+ \*)\s*$", re.M)


def read_table(path: Path, decimal: str | None, notes: list[str]) -> Array:
    """Return the matrix, (d, d), and add to ``notes`` what was skipped or assumed."""
    check_fits(_OVERHEAD * path.stat().st_size, "reading this text")
    text = _decoded(path.read_bytes()).replace("−", "-").replace("\xa0", " ")
    text = re.sub(r"(?<=\d)im\b", "i", text)  # As Julia writes it.
    lines = [
        (number, _BARE_UNIT.sub("1", _SPACED_SIGN.sub(r"\1", line)))
        for number, line in enumerate(text.splitlines(), 1)
        if line.strip() and not re.match(r"\s*([#%]\s|#$|sep=.$)", line)
    ]

    def numbers_found(delimiter: str) -> int:
        rows = _split(lines[-_SAMPLED_LINES:], delimiter)
        return sum(_is_number(cell) for _, cells in rows for cell in cells)

    if factor := _COMMON_FACTOR.search(text):
        raise ValueError(
            f"{factor[1]!r} is the common factor of MATLAB's display, which rounds; "
            "write the matrix with writematrix or save"
        )
    delimiter = max(_DELIMITERS, key=numbers_found)
    rows, skipped = _body(_split(lines, delimiter))
    has_commas = any("," in cell for _, cells in rows for cell in cells)
    mark = "."
    if has_commas or delimiter != ",":
        mark = decimal or _decimal_mark(rows, delimiter)
    notes += skipped + ["read decimal commas"] * (mark == ",")
    return np.array([[_value(c, mark, line) for c in cells] for line, cells in rows])


def _decoded(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    if b"\0" in content[:4]:
        return content.decode("utf-16-be" if content[0] == 0 else "utf-16-le")
    # Numbers are ASCII in every code page, and other text is only skipped.
    return content.decode("utf-8-sig", errors="replace")


def _split(lines: list[tuple[int, str]], delimiter: str) -> list[Row]:
    """Return the rows that hold something, without the empty columns around them."""
    rows = []
    for number, line in lines:
        line = " ".join(line.split()) if delimiter == " " else line
        try:
            cells = next(
                csv.reader([line], delimiter=delimiter, skipinitialspace=True), []
            )
        except csv.Error:  # A long line, with another delimiter.
            cells = [line]
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append((number, cells))
    numeric = [cells for _, cells in rows if any(map(_is_number, cells))]
    indent = min(
        (next(k for k, c in enumerate(row) if c) for row in numeric), default=0
    )
    return [(number, cells[indent:]) for number, cells in rows]


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def _counts(cells: list[str]) -> bool:
    """Test for 0, 1, 2, … or 1, 2, 3, …, as in the labels of a data frame."""
    return any(cells == [str(k + first) for k in range(len(cells))] for first in (0, 1))


def _body(rows: list[Row]) -> tuple[list[Row], list[str]]:
    """Strip titles, a header, row labels and a footer; say which were there."""
    skipped = []
    while rows and not any(map(_is_number, rows[-1][1])):
        skipped.append(f"skipped line {rows.pop()[0]}")
    if not rows:
        raise ValueError("it holds no numbers")
    width = len(rows[-1][1])
    has_labels = not _is_number(rows[-1][1][0]) and width > 1

    def is_heading(cells: list[str]) -> bool:
        given = [cell for cell in cells[has_labels:] if cell]
        texts = [not (_is_number(cell) or _NO_VALUE.fullmatch(cell)) for cell in given]
        is_short = len(cells) < width and not any(map(_is_number, cells[:1]))
        return is_short or 2 * sum(texts) >= len(texts)

    header = None
    while len(rows) > 1 and is_heading(rows[0][1]):
        number, header = rows.pop(0)
        skipped.append(f"skipped line {number}")
    first = rows[0][1]
    has_corner = not _is_number(first[0]) and len(rows) == width == len(first)
    has_corner &= _counts(first[1:]) or first[1:] == [cells[0] for _, cells in rows[1:]]
    is_above = first[0] == "0" and _counts(first) and len(rows) == len(first) + 1
    if len(rows) > 1 and (has_corner or is_above):
        number, header = rows.pop(0)
        skipped.append(f"skipped the column numbers in line {number}")
    labels = [cells[0] for _, cells in rows]
    # A data frame leaves the corner above its index empty, or out.
    has_place = header is not None and (not header[0] or len(header) == width - 1 > 1)
    is_index = (width == len(rows) + 1 and (has_corner or _counts(labels))) or (
        has_place and _counts(labels)
    )
    if is_index or (has_labels and not any(map(_is_number, labels))):
        rows, width = [(number, cells[1:]) for number, cells in rows], width - 1
        skipped.append("skipped the row labels")
    for number, cells in rows:
        if len(cells) != width:
            count = f"{len(cells)} values where the last row has {width}"
            raise ValueError(f"line {number} has {count}")
        for cell in cells:
            if not _is_number(cell):
                fault = (
                    f"{cell[:30]!r} is not a number" if cell else "a value is missing"
                )
                raise ValueError(f"line {number}: {fault}")
    if width != len(rows) or (skipped and width == 1):
        after = f", after it {' and '.join(skipped)}" if skipped else ""
        raise ValueError(
            f"the table is {len(rows)} x {width}{after}; a text file must hold one "
            "square matrix",
        )
    return rows, skipped


def _decimal_mark(rows: list[Row], delimiter: str) -> str:
    """Return "." or ",", unless the commas could just as well group thousands."""
    with_commas = [(line, c) for line, cells in rows for c in cells if "," in c]
    for _, cell in with_commas:
        if not _is_grouped(cell, ","):
            return ","
        if "." in cell or cell.count(",") > 1:
            return "."
    has_points = any("." in cell for _, cells in rows for cell in cells)
    if not with_commas and delimiter == ";" and has_points:
        grouped = [(n, c) for n, cells in rows for c in cells if _is_grouped(c, ".")]
        whole = sum("." not in cell for _, cells in rows for cell in cells)
        if whole and whole + len(grouped) == len(rows) ** 2:
            raise _ambiguous(*grouped[0])
    if not with_commas or (has_points and delimiter != ";"):
        return "."
    if delimiter == ";" and not has_points:
        return ","
    raise _ambiguous(*with_commas[0])


def _ambiguous(line: int, cell: str) -> ValueError:
    return ValueError(
        f"line {line}: the mark in {cell!r} may be for decimals or thousands; pass "
        "--decimal , or --decimal ."
    )


def _is_grouped(cell: str, mark: str) -> bool:
    pattern = rf"[+-]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+([^{mark}\d]\d*)?"
    return re.fullmatch(pattern, cell) is not None


def _value(cell: str, decimal: str, line: int) -> complex:
    other = "." if decimal == "," else ","
    plain = cell.replace(other, "") if _is_grouped(cell, other) else cell
    if other not in plain:
        plain = plain.lower().replace(",", ".").replace("d", "e").replace("+-", "-")
        try:
            is_complex = plain.rstrip(")").endswith(("i", "j"))
            return complex(plain.strip("()")[:-1] + "j") if is_complex else float(plain)
        except ValueError:
            pass
    raise ValueError(
        f"line {line}: {cell!r} is not a number with the decimal mark {decimal!r}"
    )
