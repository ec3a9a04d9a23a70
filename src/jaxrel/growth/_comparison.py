"""Rank growth models on one data set, by how they fit it or by how they predict it."""

from collections.abc import Iterable, Mapping
from typing import Literal

from jaxrel._checks import require_known
from jaxrel.fitting import Comparison, compare_fits
from jaxrel.growth._antitonic import Antitonic
from jaxrel.growth._assessment import Fittable, assess
from jaxrel.growth._data import require_failure_data
from jaxrel.growth._finite import FAMILIES, GoelOkumoto, InflectionSShaped, YamadaOhbaOsaki
from jaxrel.growth._fleet import Fleet, Histories, require_histories
from jaxrel.growth._hyperexponential import Hyperexponential
from jaxrel.growth._infinite import Duane, HomogeneousPoisson, MusaOkumoto
from jaxrel.growth._moranda import GeometricMoranda, JelinskiMoranda

_FOR_TIMES = (JelinskiMoranda, GeometricMoranda)
_FOR_ANY = (
    *(HomogeneousPoisson, Duane, GoelOkumoto, MusaOkumoto, YamadaOhbaOsaki),
    *(InflectionSShaped, Hyperexponential),
    # The other two families are GoelOkumoto and InflectionSShaped.
    *(model for name, model in FAMILIES.items() if name not in ("exp", "tlogis")),
)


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

    def predictions(model: Fittable) -> dict[str, float]:
        found = assess(model, require_failure_data(data), first=first, progress=False)
        return {"prequential": found.log_likelihood, "ks": found.u_plot.ks}

    sign, more = -1 if by == "prequential" else 1, predictions if predictive else None
    return compare_fits(data, models, lambda row: sign * float(row[by]), progress, more)
