"""Read square matrices from text files."""

import bz2
import codecs
import csv
import gzip
import lzma
import re
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from jtri_manopt._base.linalg import Array
from jtri_manopt._base.memory import check_fits
from jtri_manopt._cli import table
from jtri_manopt._cli.cells import (
    Quoted,
    Row,
    decimal_mark,
    is_number,
    joined,
    respelled,
    value,
)

COMPRESSIONS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
MATHEMATICA_ADVICE = 'in Mathematica, save each matrix with Export["m.mtx", N[m]]'

# The one that gives the most numbers is tried first. In a tie, commas are decimal ones.
_DELIMITERS, _SAMPLED_LINES = ";\t| ,", 20
# The characters are held as lines and as cells, and each cell is a Python string.
_COPIES, _BYTES_PER_CELL = 2, 72
_BYTES_AT_A_TIME = 2**22
# The csv module drops the quotes, so this character stands for them meanwhile.
_QUOTE_MARK = "\x01"
_COMMENT = re.compile(r"\s*([#%]\s|#$|sep=.$)")
_COMMON_FACTOR = re.compile(r" *(1\.0e[+-]\d+ \*)\s*")
_MATHEMATICA = re.compile(r"\{\s*\{|\d\.?\*\^|\d\.?[* ]I\b")


class Spelling(NamedTuple):
    """What the user has said of the text: the flags --decimal and --labels."""

    decimal: str | None = None
    labels: str | None = None


def read_tables(path: Path, spelling: Spelling, notes: list[str]) -> Array:
    """Return the matrices, (N, d, d), and note what was skipped or assumed."""
    lines = [
        (number, respelled(line))
        for number, line in enumerate(read_text(path).splitlines(), 1)
        if line.strip() and not _COMMENT.match(line)
    ]
    for _, line in lines:
        if factor := _COMMON_FACTOR.fullmatch(line):
            raise ValueError(
                f"{factor[1]!r} is the common factor of MATLAB's display, which "
                "rounds; write the matrix with writematrix or save"
            )

    try:
        return _with_any_delimiter(lines, spelling, notes)
    except ValueError as error:
        if (closed := [(number, joined(line)) for number, line in lines]) != lines:
            with suppress(ValueError):
                return _with_any_delimiter(closed, spelling, notes)
        if any(_MATHEMATICA.search(line) for _, line in lines):
            raise ValueError(f"{error}; {MATHEMATICA_ADVICE}") from None
        raise


def _with_any_delimiter(
    lines: list[tuple[int, str]], spelling: Spelling, notes: list[str]
) -> Array:
    def numbers_found(delimiter: str) -> int:
        rows = _split(lines[-_SAMPLED_LINES:], delimiter)
        return sum(is_number(cell) for _, cells in rows for cell in cells)

    likeliest, second, *_ = sorted(_DELIMITERS, key=numbers_found, reverse=True)
    try:
        return _matrices(lines, likeliest, spelling, notes)
    except ValueError:
        # Spaces find a number too many in a label such as "site 1".
        if likeliest == " " and second != "," and numbers_found(second) > 0:
            with suppress(ValueError):
                return _matrices(lines, second, spelling, notes)
        raise


def read_text(path: Path, most: int = -1) -> str:
    """Return the text, or that of its first bytes, unless it would fill the memory."""
    opened = COMPRESSIONS.get(path.suffix.lower(), open)
    try:
        if most < 0:
            with opened(path, "rb") as stream:
                _check_size(stream)
        with opened(path, "rb") as stream:
            content = stream.read(most)
    except (EOFError, lzma.LZMAError, zlib.error) as error:
        raise ValueError(f"the file is damaged ({error})") from None
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace")
    if b"\0" in content[:4]:
        return content.decode("utf-16-be" if content[0] == 0 else "utf-16-le")
    # Numbers are ASCII in every code page, and other text is only skipped.
    return content.decode("utf-8-sig", errors="replace")


def _check_size(stream: BinaryIO) -> None:
    """Read to the end without keeping anything, as only unpacking shows the size."""
    needed = 0
    while part := stream.read(_BYTES_AT_A_TIME):
        needed += _COPIES * len(part) + _BYTES_PER_CELL * part.count(b"\n")
        check_fits(needed, "reading this text")


def _matrices(
    lines: list[tuple[int, str]], delimiter: str, spelling: Spelling, notes: list[str]
) -> Array:
    width = max((len(cells) for _, cells in _split(lines[-3:], delimiter)), default=0)
    characters = sum(len(line) for _, line in lines)
    check_fits(
        _COPIES * characters + _BYTES_PER_CELL * width * len(lines), "reading this text"
    )
    skipped: list[str] = []
    bodies = _bodies(_split(lines, delimiter), spelling.labels, skipped)
    if len(sizes := sorted({len(body) for body in bodies})) > 1:
        raise ValueError(f"its matrices differ in size: {sizes}")
    rows, mark = [row for body in bodies for row in body], "."
    if delimiter != "," or any("," in cell for _, cells in rows for cell in cells):
        mark = spelling.decimal or decimal_mark(rows, delimiter)
    values = [np.array([value(c, mark, line) for c in cells]) for line, cells in rows]
    notes += [*dict.fromkeys(skipped)] + ["read decimal commas"] * (mark == ",")
    return np.reshape(values, (len(bodies), sizes[0], sizes[0]))


def _bodies(rows: list[Row], labels: str | None, notes: list[str]) -> list[list[Row]]:
    """Read the rows as one matrix if they make one, or else as one for each block."""
    try:
        return [table.body(rows, labels, notes)]
    except ValueError:
        if len(blocks := _blocks(rows)) < 2:
            raise
    notes.append(f"{len(blocks)} matrices")
    # The first line may give the shape of the stack, as in "3 2 2".
    shape = {str(len(blocks)), str(len(blocks[-1]))}
    if len(blocks[0]) > len(blocks[-1]) and set(blocks[0][0][1]) == shape:
        notes.append(f"skipped line {blocks[0].pop(0)[0]}")
    return [table.body(block, labels, notes) for block in blocks]


def _blocks(rows: list[Row]) -> list[list[Row]]:
    """Cut the rows where a gap or a title follows two rows of numbers."""
    blocks: list[list[Row]] = [[]]
    for number, cells in rows:
        latest = blocks[-1]
        line, before = latest[-1] if latest else (number, cells)
        # A longer line may be the first row with a label.
        may_be_title = len(cells) <= len(before) or cells[0].startswith("#")
        is_cut = number > line + 1 or (may_be_title and table.is_title(cells, before))
        if is_cut and sum(is_number(row[-1]) for _, row in latest) > 1:
            blocks.append([])
        blocks[-1].append((number, cells))
    # A block without a number is a footer.
    return [b for b in blocks if any(is_number(c) for _, cells in b for c in cells)]


def _split(lines: list[tuple[int, str]], delimiter: str) -> list[Row]:
    """Return the rows that hold something, without the empty columns around them."""
    rows = []
    for number, line in lines:
        line = " ".join(line.split()) if delimiter == " " else line
        line = re.sub(r'"([^"]*)"', rf'"{_QUOTE_MARK}\1"', line)
        try:
            cells = next(
                csv.reader([line], delimiter=delimiter, skipinitialspace=True), []
            )
        except csv.Error:  # A long line, with another delimiter.
            cells = [line]
        if any(cells := [_cell(cell, delimiter) for cell in cells]):
            rows.append((number, cells))
    numeric = [k for k, (_, cells) in enumerate(rows) if any(map(is_number, cells))]
    # An empty column that has a name is missing data, and no margin.
    names = rows[numeric[0] - 1][1] if numeric and numeric[0] else []
    names = _trimmed(names) if sum(map(bool, names)) > 1 else []
    used = [rows[k][1] for k in numeric] + [names] * bool(names)
    indent = min((next(k for k, c in enumerate(row) if c) for row in used), default=0)
    rows = [(number, _trimmed(cells, len(names))) for number, cells in rows]
    # A title can stand in the margin.
    return [(number, cells[indent:] or cells) for number, cells in rows]


def _cell(text: str, delimiter: str) -> str:
    cell = text.replace(_QUOTE_MARK, "").strip()
    return Quoted(cell) if _QUOTE_MARK in text and delimiter not in cell else cell


def _trimmed(cells: list[str], least: int = 0) -> list[str]:
    """Drop the empty cells at the end. A row of numbers keeps the first ``least``."""
    length = max(k + 1 for k, cell in enumerate(cells) if cell)
    return cells[: max(length, least) if any(map(is_number, cells)) else length]
