"""How well a model predicts each failure: the u-plot, the y-plot and prequential likelihood."""

import dataclasses
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._display import Table
from jaxrel._imports import optional
from jaxrel.fitting import Status, fit
from jaxrel.growth._antitonic import Antitonic
from jaxrel.growth._data import FailureData, require_failure_data


@dataclasses.dataclass(frozen=True, eq=False)
class UniformPlot:
    """k `values` that are uniform on (0, 1) if the model is right, and how far they are from it.

    Plot `x` against `y` as steps, beside the diagonal. The distances use dⱼ = yⱼ − xⱼ.
    """

    values: np.ndarray

    @property
    def x(self) -> np.ndarray:
        """The values in increasing order."""
        return np.sort(self.values)

    @property
    def y(self) -> np.ndarray:
        """Their empirical distribution function, j / k."""
        return np.arange(1, len(self.values) + 1) / len(self.values)

    @property
    def ks(self) -> float:
        """The Kolmogorov-Smirnov distance from the diagonal."""
        above = self.y - self.x
        return float(np.max(np.maximum(above, 1 / len(above) - above)))

    @property
    def p_value(self) -> float:
        """The probability of so large a `ks` from independent uniform values."""
        from scipy import stats

        return float(stats.kstwo.sf(self.ks, len(self.values)))

    @property
    def emga(self) -> float:
        """Σ|dⱼ| / k."""
        return float(np.mean(np.abs(self.y - self.x)))

    @property
    def emse(self) -> float:
        """√(Σdⱼ²) / k."""
        return float(np.linalg.norm(self.y - self.x) / len(self.values))

    def __repr__(self) -> str:
        return (
            f"UniformPlot({len(self.values)} points, ks={self.ks:.5g}, emga={self.emga:.5g}, "
            f"emse={self.emse:.5g})"
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Assessment:
    """The predictions of a model for a range of failures, against what happened."""

    u_plot: UniformPlot
    """The predicted probability that each gap would be no longer than it was. It shows bias."""
    y_plot: UniformPlot
    """The running share of Σ −log(1 − u). It shows a trend that the model has missed."""
    log_densities: np.ndarray
    """The logarithm of the predicted density at each gap."""
    kl: float
    """The Kullback-Leibler distance of the predicted rates from the antitonic estimate."""
    statuses: tuple[Status, ...]
    """The status of each fit. One without a maximum predicts with its limit."""
    _first: int

    @property
    def log_likelihood(self) -> float:
        """The sum of `log_densities`: one step ahead, the prequential log-likelihood."""
        return float(self.log_densities.sum())

    def to_pandas(self) -> Any:
        """A DataFrame by the number of the failure, with its u, log density and fit's status."""
        pandas, count = optional("pandas", "to_pandas"), len(self.log_densities)
        columns = {"u": self.u_plot.values, "log_density": self.log_densities}
        statuses = np.resize([str(status) for status in self.statuses], count)
        index = pandas.RangeIndex(self._first, self._first + count, name="failure")
        return pandas.DataFrame(columns | {"status": statuses}, index)

    def _repr_html_(self) -> str:
        header = ["ks", "p_value", "emga", "emse"]
        plots = {"u-plot": self.u_plot, "y-plot": self.y_plot}
        rows = [[name, *(getattr(plot, key) for key in header)] for name, plot in plots.items()]
        caption = (
            f"Assessment of {len(self.log_densities)} failures: "
            f"log_likelihood = {self.log_likelihood:.8g}, kl = {self.kl:.5g}"
        )
        return Table(caption, ["plot", *header], rows).html()

    def __repr__(self) -> str:
        return (
            f"Assessment({len(self.log_densities)} failures, u-plot ks={self.u_plot.ks:.5g}, "
            f"y-plot ks={self.y_plot.ks:.5g}, log_likelihood={self.log_likelihood:.8g})"
        )


def assess(
    model: Any,
    data: FailureData,
    *,
    first: int = 6,
    last: int | None = None,
    retrospective: bool = False,
) -> Assessment:
    """Predict failures `first` to `last`, numbered from 1, each from a fit to those before it.

    With `retrospective`, one fit to all the data gives the rate λᵢ at each failure, and each gap
    is taken as exponential with that rate. That flatters a flexible model.
    """
    require_failure_data(data)
    data._require_times("assess")
    times, gaps, earliest = data.times, data.gaps, 1 if retrospective else 2
    first, last = operator.index(first), len(gaps) if last is None else operator.index(last)
    if not earliest <= first < last <= len(gaps):
        raise ValueError(
            f"first is {first} and last is {last}, but {earliest} ≤ first < last ≤ {len(gaps)} "
            "must hold: at least two of the failures are predicted."
        )
    rows = np.arange(first - 1, last)
    if retrospective:
        fits = [fit(model, data)]
        rates = np.asarray(_rates_at_failures(fits[0].model, data))[rows]
        hazards = rates * gaps[rows]
    else:
        fits = [fit(model, data._first(int(row))) for row in rows]
        predictions = [
            _predict(one.model, times[row - 1], float(row), gaps[row])
            for one, row in zip(fits, rows, strict=True)
        ]
        hazards, rates = np.array(jax.device_get(predictions)).T
    free = np.asarray(_rates_at_failures(fit(Antitonic, data).model, data))[rows]
    # A model that rules out a failure that then happens scores −∞.
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = free / rates
        distances = np.where((rates == 0) | (ratio == 0), np.inf, ratio - 1 - np.log(ratio))
        lasting = gaps[rows] > 0
        return Assessment(
            UniformPlot(-np.expm1(-hazards)),
            UniformPlot(np.cumsum(hazards)[:-1] / hazards.sum()),
            np.log(rates) - hazards,
            float(distances[lasting] @ gaps[rows][lasting] / gaps[rows].sum()),
            tuple(one.status for one in fits),
            first,
        )


@jax.jit
def _rates_at_failures(model: Any, data: FailureData) -> Array:
    return model._conditional_intensity(data._times, jnp.arange(len(data._times), dtype=float))


@jax.jit
def _predict(model: Any, time: Array, failures: Array, gap: Array) -> Array:
    forecast = model.after(time=time, failures=failures)
    return jnp.stack([forecast.cumulative_hazard(gap), forecast.hazard(gap)])
