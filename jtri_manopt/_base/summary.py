"""Short summaries of results, as text and as a notebook's table."""

import html
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np


class Summarized:
    """Shows the title and the rows of `_summary` in place of an array dump."""

    def _summary(self) -> tuple[str, Mapping[str, Any]]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return summary(*self._summary())

    def _repr_html_(self) -> str:
        title, rows = self._summary()
        return html_table(_shown(rows).items(), caption=title)


def brief(value: Any) -> str:
    """Describe a value on one line."""
    if isinstance(value, float):
        return f"{value:.4g}"
    if isinstance(value, np.ndarray):
        if value.ndim == 1 and value.size <= 6:
            return "[" + ", ".join(f"{entry:.4g}" for entry in value) + "]"
        kind = "complex" if value.dtype.kind == "c" else "real"
        return f"{kind} array of shape {value.shape}"
    if isinstance(value, tuple | list):
        return "; ".join(brief(item) for item in value)
    return str(value).partition("\n")[0]


def summary(title: str, rows: Mapping[str, Any]) -> str:
    """Lay out a title over aligned name and value rows; None values are left out."""
    shown = _shown(rows)
    width = max(map(len, shown), default=0)
    return "\n".join([title, *(f"  {k:{width}}  {v}" for k, v in shown.items())])


def verdicts_of(certificates: Mapping[str, Any]) -> dict[str, Any]:
    """Return a row for each certificate: its verdict, or what the callback returned."""
    return {
        f"[{name}]": getattr(record, "_verdict", record)
        for name, record in certificates.items()
    }


def html_table(
    rows: Iterable[Sequence[str]], header: Sequence[str] = (), caption: str = ""
) -> str:
    """Return a table whose cells, header and caption are all escaped."""

    def line(tag: str, cells: Sequence[str]) -> str:
        inner = "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells)
        return f"<tr>{inner}</tr>"

    head = f"<caption>{html.escape(caption)}</caption>" if caption else ""
    head += f"<thead>{line('th', header)}</thead>" if header else ""
    body = "".join(line("td", row) for row in rows)
    return f"<table>{head}<tbody>{body}</tbody></table>"


def _shown(rows: Mapping[str, Any]) -> dict[str, str]:
    return {name: brief(value) for name, value in rows.items() if value is not None}
