"""A progress bar for work that may last."""

import importlib.util
import sys
from typing import TYPE_CHECKING

import jax

if TYPE_CHECKING:
    from tqdm import tqdm as ProgressBar

_QUIET_SECONDS = 2.0


def progress_bar(total: int, unit: str, wanted: bool | None, done: int = 0) -> "ProgressBar":
    """By default it appears after two seconds, and only where someone can watch it."""
    notebook = "ipykernel" in sys.modules
    if notebook and importlib.util.find_spec("ipywidgets"):
        from tqdm.auto import tqdm
    else:
        from tqdm import tqdm
    watched = notebook or (sys.stderr is not None and sys.stderr.isatty())
    shown = (watched if wanted is None else wanted) and jax.process_index() == 0
    return tqdm(
        total=total,
        initial=done,
        unit=f" {unit}",
        unit_scale=total >= 1000,
        delay=0 if wanted else _QUIET_SECONDS,
        disable=not shown,
    )
