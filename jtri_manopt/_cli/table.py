"""Find the square matrix in a table, among its titles and labels.

The matrix ends with the last row, so there are two readings: with the first column as
labels, and without. The table is read if just one of them gives a square matrix of
numbers. Numbers count as labels only where the table sets them apart.
"""

import re

from jtri_manopt._cli.cells import Quoted, Row, is_number

Cells = list[str]

_IMAGINARY_UNITS = ("i", "j")
_NO_VALUE = re.compile(
    r"|n/?a|null|none|missing|[-*?]+|-?nan\(\w+\)|(?-i:#[^a-z\d ][^a-z ]*)|err:\d+",
    re.I,
)
_YEAR, _INTEGER = re.compile(r"(19|20)\d\d"), re.compile(r"-?\d+")
_ADVICE = "--labels none, rows, columns or both says which labels there are"
# How far a line of cells is set apart: by one hint, or beyond doubt.
_HINTED, _SURE = 1, 2


def body(rows: list[Row], labels: str | None, notes: list[str]) -> list[Row]:
    """Return the rows of the matrix, and add to ``notes`` what surrounds them.

    ``labels`` is "none", "rows", "columns" or "both"; None lets the table decide.
    """
    numeric = [k for k, (_, cells) in enumerate(rows) if any(map(is_number, cells))]
    if not numeric:
        raise ValueError("it holds no numbers")
    rows, footer = rows[: numeric[-1] + 1], rows[numeric[-1] + 1 :]
    sides = [False, True] if labels is None else [labels in ("rows", "both")]
    readings = [_Reading(rows, has_side) for has_side in sides]
    found = [each for each in readings if each.is_square() and each.is_meant(labels)]
    if len(found) > 1:
        raise ValueError(f"the table has two readings; {_ADVICE}")
    if not found or (footer and len(found[0].matrix) == 1):
        raise ValueError(_fault(rows, labels))
    notes += [f"skipped line {number}" for number, _ in footer] + found[0].notes()
    return found[0].matrix


def is_title(cells: Cells, row: Cells, size: int = 0) -> bool:
    """Test for a title, a line of names, or the size, above such a row of a matrix."""
    if len(cells) <= 2 and set(cells) == {str(size)} and size > 1:
        return True
    if len(cells) != len(row) and not any(map(is_number, cells[:1])):
        return True
    given = [cell for cell in cells[len(row) > 1 and not is_number(row[0]) :] if cell]
    return 2 * sum(map(_is_name, given)) >= len(given)


class _Reading:
    """The last rows as a matrix, with or without labels at their side."""

    def __init__(self, rows: list[Row], has_side: bool) -> None:
        self._last = rows[-1][1]
        self._size = size = max(len(self._last) - has_side, 1)
        self._above = rows[:-size]
        self._side = [cells[0] for _, cells in rows[-size:]] if has_side else []
        self.matrix = [(number, cells[has_side:]) for number, cells in rows[-size:]]
        self._entries = [cell for _, cells in self.matrix for cell in cells]
        # What is no title can only be the columns' labels.
        self._numbered = [
            r for r in self._above if not is_title(r[1], self._last, size)
        ]

    def is_square(self) -> bool:
        """Test for a square of numbers, under at most one line of numbers."""
        size = self._size
        return (
            [len(cells) for _, cells in self.matrix] == [size] * size
            and all(map(_is_entry, self._entries))
            and len(self._numbered) <= 1
            and (size > 1 or not (self._above or self._side))
        )

    def is_meant(self, labels: str | None) -> bool:
        """Test whether the user, or else the table, says that the rest are labels."""
        corner, top, is_under_names = self._top()
        if labels is not None:
            has_top = labels in ("columns", "both")
            if not self._numbered:
                return bool(self._above) or not has_top
            # A line that is one cell short is no row of the matrix.
            is_short = bool(self._side) and corner is None and len(top) == self._size
            return is_short or (has_top and not is_under_names)
        first = [cells[0] for _, cells in self.matrix]
        if not self._side:
            has_index = _counts(first) or all(isinstance(c, Quoted) for c in first[-2:])
            has_index &= not isinstance(self._last[-1], Quoted)
            # A header that leaves a place for an index says that there is one.
            if first[0] in _IMAGINARY_UNITS or (has_index and self._leaves_a_place()):
                return False
            return (
                not self._numbered or self._apartness(top, self.matrix[0][1]) >= _SURE
            )
        if not self._numbered:
            return corner == "" or self._apartness(self._side, first) >= _HINTED
        return self._is_framed(corner, top, is_under_names)

    def notes(self) -> list[str]:
        """Say what is left out."""
        notes = [f"skipped line {row[0]}" for row in self._above]
        for number, _ in self._numbered:
            corner = self._top()[0]
            notes[notes.index(f"skipped line {number}")] = (
                f"skipped the column numbers in line {number}"
                + (f", and the corner {corner[:30]!r}" if corner else "")
            )
        return notes + ["skipped the row labels"] * bool(self._side)

    def _top(self) -> tuple[str | None, Cells, bool]:
        """Return any corner, the column labels, and whether names stand above them."""
        full = [row for row in self._above if len(row[1]) == len(self._last)]
        number, cells = [(0, []), *full, *self._numbered][-1]
        has_corner = bool(self._side) and len(cells) > self._size
        is_under_names = any(row[0] == number - 1 for row in full)
        return cells[0] if has_corner else None, cells[has_corner:], is_under_names

    def _leaves_a_place(self) -> bool:
        header = self._above[-1][1] if self._above else []
        is_short = len(header) == self._size - 1 > 1 and not is_number(header[-1])
        return is_short or header[:1] == [""]

    def _is_framed(self, corner: str | None, top: Cells, is_under_names: bool) -> bool:
        """Tell labels on two sides from a row too many, or from a bad first entry."""
        side, table = self._side, [cells for _, cells in self.matrix]
        above = self._apartness(top, table[0])
        beside = self._apartness(side, [cells[0] for cells in table])
        if len(top) != len(side) or (corner and is_number(corner)):
            return False
        if any(map(_is_name, side + top)):
            # A corner with a name could then be one more label, of a row or a column.
            least = _SURE if is_under_names else _HINTED
            return not corner or (above >= least and beside >= _HINTED)
        if corner and (corner in _IMAGINARY_UNITS or _NO_VALUE.fullmatch(corner)):
            return False
        if not (_differ(top) and _differ(side)):
            return False
        # A symmetric matrix has equal sides anyway. Rounding spares the first digits.
        leading = [tuple(cell[:4] for cell in cells) for cells in table]
        are_twins = top == side and leading != [*zip(*leading, strict=True)]
        # A matrix such as |i − j| counts along its edges, but then further in too.
        goes_on = corner is not None and _counts(table[0], None)
        are_hinted = min(above, beside) >= _HINTED and not goes_on
        is_sure = max(beside, 0 if is_under_names else above) >= _SURE
        return are_twins or are_hinted or is_sure

    def _apartness(self, cells: Cells, nearest: Cells) -> int:
        """Say how far these cells are set apart from the entries next to them."""
        if any(map(_is_name, cells)):
            return _SURE
        if not _differ(cells):
            return 0
        is_quoted = all(isinstance(cell, Quoted) for cell in cells) and not any(
            isinstance(cell, Quoted) for cell in self._entries
        )
        are_years = all(map(_YEAR.fullmatch, cells)) and cells == sorted(cells)
        # Chance rarely counts to three.
        counts_alone = _counts(cells) and len(cells) > 2 and not _counts(nearest, None)
        if is_quoted or are_years or counts_alone or _counts(cells, (0,)):
            return _SURE
        rises = all(map(_INTEGER.fullmatch, cells)) and cells == sorted(cells, key=int)
        integers = sum(map(bool, map(_INTEGER.fullmatch, self._entries)))
        return _counts(cells) + (rises and 4 * integers < len(self._entries))


def _is_entry(cell: str) -> bool:
    return is_number(cell) or cell in _IMAGINARY_UNITS


def _is_name(cell: str) -> bool:
    return not (is_number(cell) or _NO_VALUE.fullmatch(cell))


def _differ(cells: Cells) -> bool:
    return len(set(cells)) == len(cells)


def _counts(cells: Cells, firsts: tuple[int, ...] | None = (0, 1)) -> bool:
    """Test for consecutive integers that begin with one of ``firsts``, if given."""
    if not all(map(_INTEGER.fullmatch, cells)):
        return False
    first = int(cells[0])
    is_consecutive = [*map(int, cells)] == [*range(first, first + len(cells))]
    return is_consecutive and (firsts is None or first in firsts)


def _fault(rows: list[Row], labels: str | None) -> str:
    """Say why there is no reading, taking for labels only what plainly is."""
    last, titles = rows[-1][1], 0
    while (below := len(rows) - titles - 1) and is_title(rows[titles][1], last, below):
        titles += 1
    has_place = titles > 0 and rows[titles - 1][1][0] == ""
    is_plain = _is_name(last[0]) or (has_place and is_number(last[0]))
    has_side = is_plain if labels is None else labels in ("rows", "both")
    size = len(last) - has_side
    for number, cells in rows[titles:]:
        if len(cells) != len(last):
            return (
                f"line {number} has {len(cells)} values where the last row has "
                f"{len(last)}; several matrices need blank lines between them, and "
                f"labels with spaces need quotes; {_ADVICE}"
            )
        for place, cell in enumerate(cells[has_side:]):
            is_corner = place == 0 and number == rows[titles][0]
            if not (is_number(cell) if is_corner else _is_entry(cell)):
                fault = (
                    f"{cell[:30]!r} is not a number" if cell else "a value is missing"
                )
                return f"line {number}: {fault}; if it is a label, {_ADVICE}"
    if len(rows) - titles == size > 1 and not has_side:
        return f"the line above the numbers may leave a place for an index; {_ADVICE}"
    return (
        f"the table is {len(rows) - titles} x {size} without its names; a text file "
        "must hold square matrices, of size 2 or more if labelled, with blank lines "
        f"between them; {_ADVICE}"
    )
