"""Read numbers as NumPy, MATLAB, Fortran, Julia and spreadsheets write them."""

import re

# A row's line number and its cells.
Row = tuple[int, list[str]]

FORTRAN_REAL = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][+-]?\d+)?"
_REAL = r"(?:(?:\d[\d.,]*\d\.?|\d\.?|[.,]\d+)(?:[eEdD][+-]?\d+)?|nan|inf)"
_NUMBER = re.compile(
    rf"[+-]?{_REAL}|[+-][ij]|\(?(?:[+-]?{_REAL}(?=[+-]))?[+-]{{0,2}}{_REAL}[ij]\)?",
    re.I,
)
_RESPELLINGS = [
    ("−", "-"),
    ("\xa0", " "),
    (r"\)\(", ") ("),
    (rf"\( *([+-]?{_REAL}) *([+-]) *([+-]?{_REAL}) *j\)", r"(\1\2\3j)"),  # Padded.
    (r"(?<=\d)im\b", "i"),  # Julia's 1 + 2im.
    (rf"\( *({FORTRAN_REAL}) *, *\+?({FORTRAN_REAL}) *\)", r"\1+\2j"),  # (1,2)
    (rf"(?<=\d) +([+-]) +(?={_REAL}[ij])", r"\1"),  # 1 + 2i
    (r"(?<=\d[+-])(?=[ij]\b)", "1"),  # 1+i
]


class Quoted(str):
    """A cell that stood in quotes, though it holds no delimiter that needs them."""


def respelled(line: str) -> str:
    """Return the line with each complex number as one word, without a comma."""
    for pattern, replacement in _RESPELLINGS:
        line = re.sub(pattern, replacement, line)
    return line


def joined(line: str) -> str:
    """Close the gap that a fixed width leaves before an imaginary part: 1.5   -2j."""
    return re.sub(rf"(?<=\d) +(?=[+-]{_REAL}[ij])", "", line)


def is_number(cell: str) -> bool:
    """Test for a number. A bare ``i`` or ``j`` does not count, as it may be a label."""
    return _NUMBER.fullmatch(cell) is not None


def decimal_mark(rows: list[Row], delimiter: str) -> str:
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
        if whole and whole + len(grouped) == sum(len(cells) for _, cells in rows):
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


def value(cell: str, decimal: str, line: int) -> complex:
    """Return the number in a cell of the given line."""
    other = "." if decimal == "," else ","
    plain = cell.replace(other, "") if _is_grouped(cell, other) else cell
    if other not in plain:
        plain = (
            plain.lower()
            .replace(",", ".")
            .replace("d", "e")
            .replace("+-", "-")
            .replace("++", "+")
        )
        try:
            is_complex = plain.rstrip(")").endswith(("i", "j"))
            return complex(plain.strip("()")[:-1] + "j") if is_complex else float(plain)
        except ValueError:
            pass
    raise ValueError(
        f"line {line}: {cell!r} is not a number with the decimal mark {decimal!r}"
    )
