"""A structural model whose failure rates follow growth models in calendar time."""

import functools
from collections.abc import Hashable, Mapping
from typing import Protocol, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel import _checks
from jaxrel._checks import checked, nan_unless
from jaxrel._numerics import matmul, ode
from jaxrel._numerics.ode import Rates
from jaxrel._precision import require_float64
from jaxrel._pytree import Pytree, static
from jaxrel._types import AnyArray
from jaxrel.markov._base import Key, as_mapping, as_number, off_diagonal, require_single
from jaxrel.markov._counting import InhomogeneousProcess, Quantity, Reward, Snapshot
from jaxrel.markov._structural.components import ComponentModel

# A fitted step function has a row for each failure, and few real jumps. In a short one, equal
# neighbours stay apart, so that each has a derivative of its own.
_FEW_STEPS = 32


class Growth(Protocol):
    """A growth model, or its forecast. Both methods take times on its own clock."""

    def intensity(self, t: Array, /) -> Array: ...

    def expected_failures(self, t: Array, /) -> Array: ...


class Curve(Pytree):
    """The rate of one kind of failure of one component."""

    model: Growth
    age: Array
    kind: str = static()
    component: Hashable = static()

    def rate(self, times: Array, passed: Array | None = None) -> Array:
        """`passed` marks the jumps before these times, which rounding could put on either side."""
        if passed is None or not passed.size:
            return self.model.intensity(self.age + times)
        row = jnp.where(passed, np.arange(1, len(passed) + 1), 0).max()
        return self._steps()[1][row] + 0 * times

    def jumps(self) -> Array:
        """The times at which the rate steps; ∞ in place of those at which it stays the same."""
        ends, rates = self._steps()
        real = (rates[1:] != rates[:-1]) | (len(rates) <= _FEW_STEPS)
        return jnp.where(real, ends[:-1], jnp.inf)

    def _steps(self) -> tuple[Array, Array]:
        """The end and rate of each step, if the growth model says that it has any."""
        if (process := getattr(self.model, "_process", None)) is None:
            return jnp.zeros(0), jnp.zeros(0)
        ends, rates = process._steps()
        return ends - self.age, rates


MAX_STATES = 100
MAX_COUNT_STATES = 5_000  # states × (k + 1)
MAX_ROWS = 5_000_000  # times × states × (k + 1)


class GrowingModel(InhomogeneousProcess):
    """A structural model in which some failure rates change with time.

    `StructuralModel.with_growth` builds it. The forward equation p′(t) = p(t) · G(t) of the count
    and the state is solved by Radau collocation, with control of the error in each result.

    Attributes:
        model: The structure.
        growth: The curves that replace some of its rates.
        tolerance: The relative error allowed.

    Examples:
        With one component, the expected failures are those of its growth model.

        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel.growth import GoelOkumoto
        >>> from jaxrel.markov import StructuralModel
        >>> model = StructuralModel({}, "A").with_growth(secondary={"A": GoelOkumoto(10.0, 0.01)})
        >>> print(f"{model.expected_failures(100.0):.4f}")
        6.3212
    """

    model: ComponentModel
    growth: tuple[Curve, ...]
    tolerance: float = static()

    @classmethod
    def _of(
        cls,
        model: ComponentModel,
        age: object,
        tolerance: float,
        **given: Mapping[Key, Growth] | None,
    ) -> Self:
        require_float64("A model with growth")
        require_single(model)
        remedy = "use 1e-12 to 1e-2."
        _checks.require(1e-12 <= tolerance <= 1e-2, tolerance, "tolerance", remedy)
        kinds = {
            kind: as_mapping(models, kind, '{"A": growth.Duane(0.1, 0.6)}')
            for kind, models in given.items()
        }
        names = dict.fromkeys(name for models in kinds.values() for name in models)
        ages = age if isinstance(age, Mapping) else dict.fromkeys(names, age)
        for name in ages:
            _checks.require_known(name, names, "component with growth", "age")
        curves = []
        for kind, models in kinds.items():
            for name, growth in models.items():
                _require_growth_model(growth, f"{kind}[{name!r}]")
                model._with_rates(**{kind: {name: 1.0}})  # checks that it can fail
                place = f"The age of {name!r}"
                own_age = as_number(ages.get(name, 0.0), place)
                own_age = checked(
                    own_age, place, _checks.is_rate, "it must be finite and at least 0."
                )
                curves.append(Curve(growth, own_age, kind, name))
        return cls(model, tuple(curves), float(tolerance))

    def _system(self, quantity: Quantity) -> "_System":
        model, counted = self.model, self.model._counted
        units = []
        for curve in self.growth:
            names = [other.component for other in self.growth if other.kind == curve.kind]
            units.append({curve.kind: 1.0 * model._meant_by(curve.component, names, curve.kind)})
        replaced = {
            kind: sum((unit.get(kind, 0) for unit in units), np.zeros(len(model.components))) > 0
            for kind in ("primary", "secondary")
        }
        whole = model._matrices()
        ok = whole._replace(primary=jnp.where(replaced["primary"], 1, whole.primary)).is_valid()
        rest = {kind: jnp.where(mask, 0, getattr(whole, kind)) for kind, mask in replaced.items()}
        fixed = whole._replace(**rest).arrivals(counted)
        moving = ("transfers", "primary", "secondary", "recovery", "resume")
        still = whole._replace(**{name: 0 * getattr(whole, name) for name in moving})
        parts = [fixed[:2], *(still._replace(**unit).rates(counted) for unit in units)]
        d0, failures = (jnp.stack(matrices) for matrices in zip(*parts, strict=True))
        rewards = failures.sum(2)
        if quantity.kind == "integral" and quantity.reward is not Reward.FAILURES:
            rewards = jnp.zeros_like(rewards).at[0].set(fixed.reward(quantity.reward))
        if not quantity.needs_counts:
            d0 = jnp.stack([off_diagonal(matrix) for matrix in d0 + failures])
            failures = jnp.zeros_like(failures)
        row = jnp.pad(nan_unless(fixed.start, ok)[None], ((0, quantity.counts.terms - 1), (0, 1)))
        return _System(Rates(d0, failures, rewards), row, fixed.up, self.growth)

    def _observe(self, times: Array, quantity: Quantity, negligible: Array) -> Array:
        read, floor = functools.partial(_read, quantity), negligible + ode.UNDERFLOW
        valid, system = ~jnp.isnan(times), self._system(quantity)
        answers = ode.solve(read, self.tolerance, system, jnp.where(valid, times, 0), floor)
        answers = jnp.where(answers < ode.UNDERFLOW, _without_value(answers), answers)
        return nan_unless(answers + 0 * times[:, None], valid[:, None])

    def _time_scale(self) -> tuple[Array, Array]:
        system = self._system(Quantity("mean"))
        exit_rate = system.parts.moves[0].sum(1).max()
        moment = 1 / jnp.where(exit_rate > 0, exit_rate, 1)
        busiest = matmul(system.integrals(moment)[0], system.parts.rewards).max()
        return moment / jnp.where(busiest > 1e-20, busiest, 1), jnp.array(jnp.inf)

    def _check(self, times: AnyArray, terms: int) -> None:
        require_float64("A model with growth")
        require_single(self.model)
        size = len(self.model.states)
        if size > MAX_STATES or size * terms > min(MAX_COUNT_STATES, MAX_ROWS / max(times.size, 1)):
            raise ValueError(
                f"{size:,} states with k = {terms - 1:,} at {times.size:,} times are too many for "
                f"a model with growth. The limits are {MAX_STATES} states, states × (k + 1) ≤ "
                f"{MAX_COUNT_STATES:,} and times × states × (k + 1) ≤ {MAX_ROWS:,}. "
                "Merge components, or hold the rates constant in the phases of a PhasedMission."
            )

    def _explain_nan(self) -> None:
        raise ValueError(
            f"The error did not fall to {self.tolerance:g} within {ode.MOST_STEPS:,} steps. "
            "Some failure rate jumps, is not finite, or holds most of its failures just after its "
            "age of 0. Give an age above 0 or a larger tolerance=; for rates that jump, use "
            "growth.Antitonic or a PhasedMission."
        )

    def __repr__(self) -> str:
        curves = (f"{c.kind}[{c.component!r}]={c.model!r} from age {c.age}" for c in self.growth)
        return f"GrowingModel({', '.join([repr(self.model), *curves])})"


class _System(Pytree):
    """A `ode.System`."""

    parts: Rates
    row: Array
    up: Array
    curves: tuple[Curve, ...]

    def jumps(self) -> Array:
        return jnp.concatenate([jnp.zeros(0), *(curve.jumps() for curve in self.curves)])

    def inputs(self, times: Array, passed: Array | None = None) -> Array:
        rates, seen = [jnp.ones_like(times)], 0
        for curve in self.curves:
            own = slice(seen, seen := seen + len(curve.jumps()))
            rates.append(curve.rate(times, None if passed is None else passed[own]))
        return jnp.stack(rates, -1)

    def integrals(self, time: Array) -> tuple[Array, Array]:
        ends = [c.model.expected_failures(jnp.stack([c.age, c.age + time])) for c in self.curves]
        before, after = jnp.stack([jnp.stack([0 * time, time]), *ends], 1)
        return after - before, ode.RELATIVE_NOISE * before


def _read(quantity: Quantity, system: _System, times: Array, rows: Array) -> Array:
    def intensity(masses: Array) -> Array:
        exposed, rates = matmul(masses, system.parts.rewards.T), system.inputs(times)
        # A rate may be infinite at the age of 0, in a component that does not run yet.
        return (exposed * jnp.where((rates == jnp.inf) & (exposed == 0), 0, rates)).sum(1)

    return Snapshot(rows, system.up[None], intensity).read(quantity)


def _without_value(noise: Array) -> Array:
    """0, with the derivative of `noise`: at t = 0 that is all there is."""
    return noise - lax.stop_gradient(noise)


def _require_growth_model(growth: object, place: str) -> None:
    if not all(hasattr(type(growth), name) for name in ("intensity", "expected_failures")):
        raise TypeError(
            f"{place} must be a growth model or its forecast, not a {type(growth).__name__}. "
            "For a fit, pass fit.model, or fit.model.after(data) to start where its test ended."
        )
