"""Fit many models to one data set, and rank them."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING

from jaxrel._checks import require_known
from jaxrel._display import Table, Tabulated
from jaxrel._imports import optional
from jaxrel._progress import progress_bar
from jaxrel._types import PyTree
from jaxrel.fitting._fit import compile_side_by_side, fit
from jaxrel.fitting._model import Data
from jaxrel.fitting._result import Fit
from jaxrel.fitting._status import Status

if TYPE_CHECKING:
    from pandas import DataFrame

Row = dict[str, str | float]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison(Tabulated):
    """What `compare` returns. It prints as a table, and `comparison[name]` is a fit.

    Attributes:
        fits: The fit of each model by name, best first.
        rows: In the same order, a dict of each one's "model", "status", "parameters",
            "log_likelihood", "aic" and "bic"; and "prequential" and "ks" if ranked by either.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel.lifetimes import Exponential, LifetimeData, compare
        >>> compare(LifetimeData([1, 2, 3, 4]), [Exponential])["Exponential"].model
        Exponential(rate=0.4)
    """

    fits: Mapping[str, Fit]
    rows: tuple[Row, ...]

    @property
    def best(self) -> Fit:
        """The best fit that has a maximum. It raises `ValueError` if none has."""
        for one in self.fits.values():
            if one.status <= Status.BOUNDARY:
                return one
        raise ValueError("None of these models has a maximum: see the message of each fit.")

    def __getitem__(self, name: str) -> Fit:
        require_known(name, self.fits, "model", "The lookup")
        return self.fits[name]

    def to_pandas(self) -> "DataFrame":
        """The table as a DataFrame, indexed by model."""
        rows = [row | {"status": str(row["status"])} for row in self.rows]
        return optional("pandas", "to_pandas").DataFrame(rows).set_index("model")

    def _tables(self) -> list[Table]:
        def shown(value: object) -> str:
            return f"{value:.3f}" if isinstance(value, float) else str(value)

        return [Table("", list(self.rows[0]), [list(map(shown, r.values())) for r in self.rows])]


def compare_fits(
    data: Data,
    models: PyTree,
    score: Callable[[Row], float],
    progress: bool | None,
    more: Callable[[PyTree], Mapping[str, float]] | None = None,
) -> Comparison:
    """The fits of one model, of several or of a dict of them, by rising `score`. NaN goes last.

    `more` gives a model's further columns.
    """
    named, fits, rows = _named(models), {}, []
    with progress_bar(2 * len(named), "steps", progress) as bar:
        compile_side_by_side(named.values(), data, bar.update)
        for name, model in named.items():
            one = fits[name] = fit(model, data)
            row: Row = {"model": name, "status": one.status, "parameters": int(one.n_parameters)}
            row |= {key: float(getattr(one, key)) for key in ("log_likelihood", "aic", "bic")}
            rows.append({**row, **(more(model) if more else {})})
            bar.update()
    rows.sort(key=lambda row: math.inf if math.isnan(score(row)) else score(row))
    names = (str(row["model"]) for row in rows)
    return Comparison({name: fits[name] for name in names}, tuple(rows))


def _named(models: PyTree) -> dict[str, PyTree]:
    if isinstance(models, Mapping):
        named = {str(name): model for name, model in models.items()}
    else:
        models = list(models) if isinstance(models, Iterable) else [models]
        named = {getattr(model, "__name__", type(model).__name__): model for model in models}
        if len(named) < len(models):
            raise ValueError("Two models have the same name: pass a dict from names to models.")
    if not named:
        raise ValueError("models is empty: list some, or leave it out for all.")
    return named
