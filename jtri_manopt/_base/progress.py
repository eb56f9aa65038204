"""An optional progress bar."""

from contextlib import nullcontext
from types import SimpleNamespace
from typing import Any


def progress_bar(is_shown: bool, **options: Any) -> Any:
    """Return a context that gives a tqdm bar, or one whose ``update`` does nothing."""
    if not is_shown:
        return nullcontext(SimpleNamespace(update=lambda count: None))
    try:
        from tqdm.auto import tqdm
    except ImportError:
        raise ImportError("progress=True needs tqdm: pip install tqdm") from None
    return tqdm(**options)
