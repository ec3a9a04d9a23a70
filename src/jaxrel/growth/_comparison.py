"""Fit many models to one data set, and rank them."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Literal

from jaxrel._checks import require_known
from jaxrel._display import Table, Tabulated
from jaxrel._imports import optional
from jaxrel._progress import progress_bar
from jaxrel.fitting import Fit, Status, compile_side_by_side, fit
from jaxrel.growth._antitonic import Antitonic
from jaxrel.growth._assessment import Fittable, assess
from jaxrel.growth._data import require_failure_data
from jaxrel.growth._finite import FAMILIES, GoelOkumoto, InflectionSShaped, YamadaOhbaOsaki
from jaxrel.growth._fleet import Fleet, Histories, require_histories
from jaxrel.growth._hyperexponential import Hyperexponential
from jaxrel.growth._infinite import Duane, HomogeneousPoisson, MusaOkumoto
from jaxrel.growth._moranda import GeometricMoranda, JelinskiMoranda

if TYPE_CHECKING:
    from pandas import DataFrame

Row = dict[str, str | float]

_FOR_TIMES = (JelinskiMoranda, GeometricMoranda)
_FOR_ANY = (
    *(HomogeneousPoisson, Duane, GoelOkumoto, MusaOkumoto, YamadaOhbaOsaki),
    *(InflectionSShaped, Hyperexponential),
    # The other two families are GoelOkumoto and InflectionSShaped.
    *(model for name, model in FAMILIES.items() if name not in ("exp", "tlogis")),
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison(Tabulated):
    """What `compare` returns. It prints as a table, and `comparison[name]` is a fit.

    Attributes:
        fits: The fit of each model by name, best first.
        rows: In the same order, a dict of each one's "model", "status", "parameters",
            "log_likelihood", "aic" and "bic"; and "prequential" and "ks" if ranked by either.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel.growth import FailureData, HomogeneousPoisson, compare
        >>> data = FailureData.from_gaps([10, 30, 20, 90, 150])
        >>> compare(data, [HomogeneousPoisson]).best.model
        HomogeneousPoisson(rate=0.0166667)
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


def compare(
    data: Histories,
    models: Iterable[Fittable] | Mapping[str, Fittable] | Fittable | None = None,
    *,
    by: Literal["aic", "bic", "prequential", "ks"] = "aic",
    first: int = 6,
    progress: bool | None = None,
) -> Comparison:
    """Fit several models to one data set, and rank them.

    Args:
        data: Failure times or counts, of one system or a fleet.
        models: Classes of models, or a dict of them by name. By default, every parametric model
            that suits the data, and for "prequential" and "ks" also `Antitonic`.
        by: An information criterion, or a score of the one-step-ahead predictions of `assess`:
            their log-likelihood, or the Kolmogorov-Smirnov distance of their u-plot. Those two
            need the failure times of one system, and a fit for each failure.
        first: The first failure to predict, numbered from 1.
        progress: Whether to show a bar. By default it appears after two seconds, in a notebook or
            a terminal.

    Returns:
        The fits and their scores, best first.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel.growth import Antitonic, FailureData, HomogeneousPoisson, compare
        >>> data = FailureData.from_gaps([10, 30, 20, 90, 150])
        >>> list(compare(data, [Antitonic, HomogeneousPoisson]).fits)
        ['HomogeneousPoisson', 'Antitonic']
    """
    require_histories(data)
    require_known(by, ("aic", "bic", "prequential", "ks"), "criterion", "by")
    predictive = by in ("prequential", "ks")
    if predictive:
        require_failure_data(data)._require_times(f'Ranking by "{by}"')
    if models is None:
        one_history = not (data.grouped or isinstance(data, Fleet))
        models = _FOR_ANY + _FOR_TIMES * one_history + (Antitonic,) * predictive
    named, fits, rows = _named(models), {}, []
    with progress_bar(2 * len(named), "steps", progress) as bar:
        compile_side_by_side(named.values(), data, bar.update)
        for name, model in named.items():
            one = fits[name] = fit(model, data)
            row: Row = {"model": name, "status": one.status, "parameters": int(one.n_parameters)}
            row |= {key: float(getattr(one, key)) for key in ("log_likelihood", "aic", "bic")}
            if predictive:
                found = assess(model, require_failure_data(data), first=first, progress=False)
                row |= {"prequential": found.log_likelihood, "ks": found.u_plot.ks}
            rows.append(row)
            bar.update()

    def rank(row: Row) -> float:
        score = -float(row[by]) if by == "prequential" else float(row[by])
        return math.inf if math.isnan(score) else score

    rows.sort(key=rank)
    names = (str(row["model"]) for row in rows)
    return Comparison({name: fits[name] for name in names}, tuple(rows))


def _named(models: Iterable[Fittable] | Mapping[str, Fittable] | Fittable) -> dict[str, Fittable]:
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
