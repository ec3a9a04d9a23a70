"""Lifetimes that depend on covariates: accelerated life tests and proportional hazards."""

import functools
from collections.abc import Mapping
from typing import Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._checks import as_real, checked, is_traced, require_known, require_shape
from jaxrel._labels import as_dict
from jaxrel._numerics import arrays_for
from jaxrel._pytree import static
from jaxrel._tracing import has_user_code, jit
from jaxrel._types import Numbers
from jaxrel.fitting import Guidance, Model, Real, brief
from jaxrel.lifetimes._base import Lifetime, log_likelihood_by_group
from jaxrel.lifetimes._data import Group, LifetimeData, require_lifetimes
from jaxrel.lifetimes._wrapper import (
    class_to_fit,
    failure_ages,
    log_moments,
    require_lifetime,
    template_of,
)

Link = Literal["arrhenius", "arrhenius_celsius", "power", "linear"]
Effect = Literal["life", "hazard"]

_BOLTZMANN = 1.380649e-23 / 1.602176634e-19  # in electronvolts per kelvin
_ZERO_CELSIUS = 273.15
_RANGES = {
    # No test is run below 200 K, so such a number is in degrees Celsius.
    "arrhenius": (200, '"arrhenius" takes kelvins above 200. For °C, use "arrhenius_celsius".'),
    "arrhenius_celsius": (-_ZERO_CELSIUS, "a temperature must be finite and above −273.15 °C."),
    "power": (0, 'a power law needs a finite stress above 0. For any number, use "linear".'),
    "linear": (-np.inf, "it must be finite."),
}


class Regression(Model):
    """A lifetime for each value of some covariates, such as the stresses of a life test.

    With x the covariates after their links, x₀ their reference and η = Σ bᵢ (xᵢ − x₀ᵢ),

    - if it acts on "life", T = T₀ × exp(η): the accelerated failure time model;
    - if it acts on "hazard", h(t) = h₀(t) × exp(η): proportional hazards.

    | link | x, for a covariate v | b, acting on life |
    |---|---|---|
    | "arrhenius", "arrhenius_celsius" | 1 / kT, for v in K or in °C | the activation energy in eV |
    | "power" | log v | life ∝ v^b |
    | "linear" | v | life ∝ exp(b·v) |

    Fit `Regression.of(family, links)` to data with covariates. `at` then gives a lifetime.

    Args:
        baseline: The law of T₀, where η is 0.
        coefficients: The b of each covariate, by name.
        links: The link of each covariate, by name.
        acts_on: "life" or "hazard".
        reference: Values of the covariates at which `baseline` holds, such as those of use. For
            one that is not named, x₀ is 0.

    Examples:
        Twice the voltage gives an eighth of the life.

        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel.lifetimes import Regression, Weibull
        >>> model = Regression(
        ...     Weibull(8000, 2), {"volts": -3}, {"volts": "power"}, reference={"volts": 12}
        ... )
        >>> model.at(volts=24)
        Weibull(scale=1000, shape=2)
    """

    baseline: Lifetime
    coefficients: Real
    _links: tuple[tuple[str, Link, float | None], ...] = static()
    """The name, the link and the reference of each covariate."""
    acts_on: Effect = static()

    _if_stuck = (
        "If the values of a covariate lie far from 0, as years do, give one of them in "
        "reference={...}, so that the baseline stays within the range of floats."
    )

    def __init__(
        self,
        baseline: Lifetime,
        coefficients: Mapping[str, Numbers],
        links: Mapping[str, Link],
        *,
        acts_on: Effect = "life",
        reference: Mapping[str, float] | None = None,
    ) -> None:
        require_lifetime(baseline, "Regression")
        require_known(acts_on, ("life", "hazard"), "effect", "acts_on")
        self._set(baseline=baseline, _links=_as_links(links, reference), acts_on=acts_on)
        values = self._one_each(coefficients, "coefficients")
        self._set(
            coefficients={
                n: _linked(b, f"The coefficient of {n}", "linear") for n, b in values.items()
            }
        )

    @staticmethod
    def of(
        family: type[Lifetime],
        links: Mapping[str, Link],
        *,
        acts_on: Effect = "life",
        reference: Mapping[str, float] | None = None,
    ) -> type["Regression"]:
        """The class to fit. Its parameters are "baseline.scale", "coefficients.volts" and so on.

        Args:
            family: The class of the baseline.
            links: As for the class, and likewise `acts_on` and `reference`.

        Examples:
            >>> from jaxrel.lifetimes import Regression, Weibull
            >>> Regression.of(Weibull, {"kelvins": "arrhenius"}).__name__
            'Regression.of(Weibull, kelvins: arrhenius)'
        """
        require_known(acts_on, ("life", "hazard"), "effect", "acts_on")
        template_of(family)
        return _class_to_fit(family, _as_links(links, reference), acts_on)  # type: ignore[arg-type]

    def at(self, covariates: Mapping[str, Numbers] | None = None, /, **named: Numbers) -> Lifetime:
        """The lifetime at one value of each covariate, given in a dict or by keyword.

        It is of the baseline's own family where that family is closed under the effect. For many
        values at once, use `jax.vmap`.

        Examples:
            >>> import jax; jax.config.update("jax_enable_x64", True)
            >>> from jaxrel.lifetimes import Exponential, Regression
            >>> model = Regression(Exponential(1), {"load": 2}, {"load": "power"}, acts_on="hazard")
            >>> model.at({"load": 3})
            Exponential(rate=9)
        """
        given = {} if covariates is None else as_dict(covariates, "covariates")
        if not isinstance(given, Mapping):
            raise TypeError(f"Name each covariate, as in at({{{self._links[0][0]!r}: ...}}).")
        exponent = self._exponent(self._linked(self._one_each({**given, **named}, "at")))
        return self._in_family(exponent) or self._law(exponent)

    def log_likelihood(self, data: LifetimeData) -> Array:
        """That of `Lifetime`, with each row under the law at its own covariates.

        Returns:
            One number, which `jaxrel.fit` maximises.
        """
        self._check_data(data)
        self._check_against(data)
        return _log_likelihood(self, data)

    def resample(self, key: Array, data: LifetimeData) -> LifetimeData:
        """One bootstrap replicate: the units of `data` with their covariates, drawn again."""
        return data._resampled(key)

    def __repr__(self) -> str:
        links = {name: link for name, link, _ in self._links}
        reference = {name: value for name, _, value in self._links if value is not None}
        options = f", acts_on={self.acts_on!r}" + f", reference={brief(reference)}" * bool(
            reference
        )
        return f"Regression({self.baseline!r}, {brief(self.coefficients)}, {links}{options})"

    def _one_each(self, values: Mapping[str, Numbers], place: str) -> dict[str, Array]:
        names, values = [name for name, *_ in self._links], as_dict(values, place)
        for name in values:
            require_known(name, names, "covariate", place)
        if missing := [name for name in names if name not in values]:
            raise ValueError(f"{place} needs a value for the covariate {missing[0]!r}.")
        numbers = {name: as_real(values[name], name) for name in names}
        for name, number in numbers.items():
            require_shape(number, (), name, "one number")
        return numbers

    def _linked(self, values: Mapping[str, Numbers]) -> dict[str, Array]:
        """x − x₀ by name."""
        return {
            name: _linked(values[name], name, link)
            - (0 if origin is None else _linked(origin, name, link))
            for name, link, origin in self._links
        }

    def _columns(self, data: LifetimeData) -> list[dict[str, Array]]:
        """x − x₀ in each group of the data."""
        for name, *_ in self._links:
            if name not in data._covariates:
                raise ValueError(
                    f"The data have no covariate {name!r}, only {list(data._covariates)}. Give it "
                    f"as in LifetimeData.from_flags(times, failed, covariates={{{name!r}: ...}})."
                )
        return [self._linked(group.covariates or {}) for group in data._observed()]

    def _exponent(self, x: Mapping[str, Array]) -> Array:
        return functools.reduce(jnp.add, (self.coefficients[name] * x[name] for name in x))

    def _law(self, exponent: Array) -> Lifetime:
        kind = Accelerated if self.acts_on == "life" else ProportionalHazard
        return kind._unchecked(baseline=self.baseline, exponent=exponent)

    def _in_family(self, exponent: Array) -> Lifetime | None:
        if has_user_code(self.baseline):
            return None  # A user's subclass may have parameters that the formulas do not know.
        if self.acts_on == "life":
            return self.baseline._stretched(exponent)
        return self.baseline._with_hazard_times(exponent)

    def _per(self, unit: Array | float) -> Self:
        return self._with(baseline=self.baseline._per(unit))

    def _check_against(self, data: LifetimeData) -> None:
        self._columns(data)

    def _guidance(self, data: LifetimeData) -> Guidance:
        xp, columns = arrays_for(data), self._columns(data)
        counts = xp.concatenate([group.counts for group in data._observed()])
        # Failures carry the information, however many survivors there are.
        failed = [np.full(len(g.counts), g is not data._censored) for g in data._observed()]
        shares = counts * xp.where(np.concatenate(failed), 1, (data._n_failed + 1) / counts.sum())
        shares, centre, units = shares / shares.sum(), {}, {}
        for name, *_ in self._links:
            x = xp.concatenate([column[name] for column in columns])
            centre[name] = (shares * x).sum()
            variance = (shares * (x - centre[name]) ** 2).sum()
            varies = variance > 1e-24 * centre[name] ** 2
            size = xp.where(varies, variance, centre[name] ** 2 + (centre[name] == 0))
            units[f"coefficients.{name}"] = size**-0.5

        def centred(model: Regression, sign: float) -> Regression:
            """With the law in the midst of the data as its baseline."""
            return model._with(
                baseline=model._in_family(sign * model._exponent(centre)) or model.baseline
            )

        def start(width: Array) -> Regression:
            mean, spread = log_moments(*failure_ages(data))
            time = jnp.maximum(jnp.exp(mean), data._time_scale())
            law = self.baseline._near(time, width * jnp.maximum(spread, jnp.log(time) - mean))
            return self._with(baseline=law, coefficients=dict.fromkeys(centre, 0 * width))

        return Guidance(
            starts=lambda: jax.vmap(start)(jnp.array([1.0, 2.5])),
            units=units,
            centred=centred,
            prefers_local=self.baseline._guidance(data).prefers_local,
        )

    def _caveat(self, data: LifetimeData) -> str:
        return self.baseline._caveat(data)

    @classmethod
    def _template(cls) -> Self:
        raise TypeError('Name the family to fit, as in Regression.of(Weibull, {"volts": "power"}).')

    @classmethod
    def _check_data(cls, data: object) -> None:
        require_lifetimes(data, "Regression", covariates=True)

    @classmethod
    def _advice(cls, data: LifetimeData) -> str:
        rows = data._rows()
        if np.all(rows.upper == np.inf):
            return "No unit has failed, so the data bound the lifetimes only from below."
        if np.any(rows.upper == 0):
            return Lifetime._advice(data)
        return f"A coefficient needs failures at two values of its covariate. {cls._if_stuck}"


class Accelerated(Lifetime):
    """T₀ × exp(exponent). Within a likelihood, each time has an exponent of its own."""

    baseline: Lifetime
    exponent: Real

    def _clock(self, t: Array | float) -> Array:
        forever = t == jnp.inf
        return jnp.where(forever, t, jnp.where(forever, 0, t) * jnp.exp(-self.exponent))

    def _cumulative_hazard(self, t: Array) -> Array:
        return self.baseline._cumulative_hazard(self._clock(t))

    def _log_cumulative_hazard(self, t: Array) -> Array:
        return self.baseline._log_cumulative_hazard(self._clock(t))

    def _hazard(self, t: Array) -> Array:
        return self.baseline._hazard(self._clock(t)) * jnp.exp(-self.exponent)

    def _log_density(self, t: Array) -> Array:
        return self.baseline._log_density(self._clock(t)) - self.exponent

    def _log_probability(self, lower: Array | float, upper: Array) -> Array:
        opens = self._clock(jnp.broadcast_to(lower, upper.shape))
        return self.baseline._log_probability(opens, self._clock(upper))

    def _time_at(self, cumulative_hazard: Array) -> Array:
        return self.baseline._time_at(cumulative_hazard) * jnp.exp(self.exponent)

    def _mean(self) -> Array:
        return self.baseline._mean() * jnp.exp(self.exponent)

    def _kinks(self) -> tuple[Array, ...]:
        return tuple(kink * jnp.exp(self.exponent) for kink in self.baseline._kinks())


class ProportionalHazard(Lifetime):
    """h₀(t) × exp(exponent). Within a likelihood, each time has an exponent of its own."""

    baseline: Lifetime
    exponent: Real

    def _cumulative_hazard(self, t: Array) -> Array:
        level = self.baseline._cumulative_hazard(t)
        over = level == jnp.inf
        return jnp.where(over, level, jnp.where(over, 0, level) * jnp.exp(self.exponent))

    def _log_cumulative_hazard(self, t: Array) -> Array:
        return self.baseline._log_cumulative_hazard(t) + jnp.broadcast_to(self.exponent, t.shape)

    def _hazard(self, t: Array) -> Array:
        return self.baseline._hazard(t) * jnp.exp(self.exponent)

    def _log_hazard(self, t: Array) -> Array:
        return self.baseline._log_hazard(t) + self.exponent

    def _time_at(self, cumulative_hazard: Array) -> Array:
        return self.baseline._time_at(cumulative_hazard * jnp.exp(-self.exponent))

    def _kinks(self) -> tuple[Array, ...]:
        return self.baseline._kinks()


@jit()
def _log_likelihood(model: Regression, data: LifetimeData) -> Array:
    def law_of(group: Group) -> Lifetime:
        return model._law(model._exponent(model._linked(group.covariates or {})))

    return log_likelihood_by_group(law_of, data)


@functools.cache
def _class_to_fit(
    family: type[Lifetime], links: tuple[tuple[str, Link, float | None], ...], acts_on: Effect
) -> type[Regression]:
    coefficients = {name: 0.0 for name, *_ in links}
    template = Regression._unchecked(
        baseline=family._template(), coefficients=coefficients, _links=links, acts_on=acts_on
    )
    words = [family.__name__, *(f"{name}: {link}" for name, link, _ in links)]
    return class_to_fit(template, ", ".join(words + ["on the hazard"] * (acts_on == "hazard")))


def _as_links(
    links: Mapping[str, Link], reference: Mapping[str, float] | None
) -> tuple[tuple[str, Link, float | None], ...]:
    if not isinstance(links, Mapping) or not links:
        raise TypeError('links names the link of each covariate, as in {"kelvins": "arrhenius"}.')
    for name, link in links.items():
        require_known(link, _RANGES, "link", f"links[{name!r}]")
    origins = {} if reference is None else as_dict(reference, "reference")
    for name, value in origins.items():
        require_known(name, links, "covariate", "reference")
        if is_traced(value):
            raise TypeError("reference is fixed with the model. Give traced covariates to at().")
        _linked(value, f"The reference {name}", links[name])
    return tuple((n, links[n], float(origins[n]) if n in origins else None) for n in sorted(links))


def _linked(value: Numbers, name: str, link: Link) -> Array:
    least, remedy = _RANGES[link]
    v = as_real(value, name)
    if not is_traced(v) and v.ndim:  # The rows of the data are not in the user's order.
        checked(v.min(), f"The least {name}", lambda v: v > least, remedy)
    v = checked(v, name, lambda v: (v > least) & (v < np.inf), remedy)
    if link == "linear":
        return v
    if link == "power":
        return arrays_for(v).log(v)
    return 1 / (_BOLTZMANN * (v + _ZERO_CELSIUS * (link == "arrhenius_celsius")))
