"""Find the square matrix in a table, among its titles and labels."""

import re

from jtri_manopt._cli.cells import Row, is_number

_IMAGINARY_UNITS = ("i", "j")
_NO_VALUE = re.compile(
    r"n/?a|null|none|missing|[-*?]+|-?nan\(\w+\)|#[\w/]+[!?]?|err:\d+", re.I
)
_YEAR = re.compile(r"(19|20)\d\d")
_ADVICE = "--labels none, rows, columns or both says which labels there are"


def body(rows: list[Row], labels: str | None, notes: list[str]) -> list[Row]:
    """Return the rows of the matrix, and add to ``notes`` what surrounds them.

    ``labels`` is "none", "rows", "columns" or "both"; None asks for a guess.
    """
    rows, skipped, is_guess = list(rows), [], labels is None
    while rows and not any(map(is_number, rows[-1][1])):
        skipped.append(f"skipped line {rows.pop()[0]}")
    if not rows:
        raise ValueError("it holds no numbers")
    last, header = rows[-1][1], None
    width = len(last)
    # Once the user has said which labels there are, the size is known.
    fewest = 1 if labels is None else width - (labels in ("rows", "both"))
    while len(rows) > fewest and _is_heading(rows[0][1], last, len(rows) - 1):
        number, header = rows.pop(0)
        skipped.append(f"skipped line {number}")
    labels = labels or _guessed_labels([cells for _, cells in rows], header)
    if labels in ("rows", "both"):
        rows, width = [(number, cells[1:]) for number, cells in rows], width - 1
        skipped.append("skipped the row labels")
    has_names = header is not None and len(header) >= width and not is_guess
    if labels in ("columns", "both") and len(rows) == width + 1 and not has_names:
        skipped.append(f"skipped the column numbers in line {rows.pop(0)[0]}")
    elif labels in ("columns", "both") and header is None:
        raise ValueError(f"no line of column labels stands above {width} rows")
    for row in rows:
        _check(row, width, may_be_labels=is_guess and row is rows[0])
    if width != len(rows) or (skipped and width == 1):
        after = f", after it {' and '.join(skipped)}" if skipped else ""
        raise ValueError(
            f"the table is {len(rows)} x {width}{after}; a text file must hold square "
            f"matrices, of size 2 or more if labelled, with blank lines between them; "
            f"{_ADVICE}"
        )
    notes += skipped
    return rows


def _is_heading(cells: list[str], last: list[str], rows_below: int) -> bool:
    """Test for a title, a line of names, or a line that gives the size."""
    if len(cells) <= 2 and set(cells) == {str(rows_below)} and rows_below > 1:
        return True
    if len(cells) < len(last) and not any(map(is_number, cells[:1])):
        return True
    if len(cells) == len(last) - 1 == rows_below and cells[-1] == last[0]:
        return _is_counting(cells) or _are_indices_or_years(cells)
    has_row_labels = not is_number(last[0]) and len(last) > 1
    given = [cell for cell in cells[has_row_labels:] if cell]
    names = [
        cell for cell in given if not (is_number(cell) or _NO_VALUE.fullmatch(cell))
    ]
    return 2 * len(names) >= len(given)


def _guessed_labels(table: list[list[str]], header: list[str] | None) -> str:
    """Return the labels that ``table`` still has, where no other reading fits."""
    width, top, side = len(table[-1]), table[0], [cells[0] for cells in table]
    if width == 1:
        return "none"
    if any(side) and not any(map(is_number, side)):
        is_label_row = not top[0] or (header is None and _are_indices_or_years(top[1:]))
        return "both" if len(table) == width and is_label_row else "rows"
    # A data frame leaves the corner above its index empty, or out.
    has_index = header is not None and (
        not header[0] or (len(header) == width - 1 > 1 and not is_number(header[-1]))
    )
    if _is_counting(side) and (has_index or width == len(table) + 1):
        return "rows"
    if len(table) == width + 1 and _are_indices_or_years(top):
        return "columns"
    if len(table) == width == len(top) and _is_framed(table):
        return "both"
    return "none"


def _is_framed(table: list[list[str]]) -> bool:
    """Tell numbers as labels on two sides from a matrix with a bad first cell."""
    corner, top, side = table[0][0], table[0][1:], [cells[0] for cells in table[1:]]
    if is_number(corner) or corner in _IMAGINARY_UNITS or _NO_VALUE.fullmatch(corner):
        return False
    if _are_indices_or_years(side) and (_are_indices_or_years(top) or not corner):
        return len(set(top)) == len(top)
    # A symmetric matrix has equal sides anyway. Rounding spares the first digits.
    leading = [[cell[:4] for cell in cells] for cells in table]
    is_symmetric = leading == [*map(list, zip(*leading, strict=False))]
    return top == side and len(set(top)) == len(top) and not is_symmetric


def _is_counting(cells: list[str], firsts: tuple[int, ...] = (0, 1)) -> bool:
    """Test for consecutive integers that begin with one of ``firsts``."""
    return any(cells == [str(k + first) for k in range(len(cells))] for first in firsts)


def _are_indices_or_years(cells: list[str]) -> bool:
    """Test for a data frame's 0, 1, 2, …, or for years in order."""
    are_years = all(map(_YEAR.fullmatch, cells)) and cells == sorted(set(cells))
    return are_years or _is_counting(cells, firsts=(0,))


def _check(row: Row, width: int, may_be_labels: bool) -> None:
    number, cells = row
    if len(cells) != width:
        raise ValueError(
            f"line {number} has {len(cells)} values where the last row has {width}; "
            "several matrices need blank lines between them, and labels with spaces "
            "need quotes"
        )
    for column, cell in enumerate(cells):
        may_be_corner = may_be_labels and column == 0
        if not (is_number(cell) or (cell in _IMAGINARY_UNITS and not may_be_corner)):
            fault = f"{cell[:30]!r} is not a number" if cell else "a value is missing"
            advice = f"; if this line holds labels, {_ADVICE}" * may_be_labels
            raise ValueError(f"line {number}: {fault}{advice}")
