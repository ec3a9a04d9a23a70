"""Common-cause groups: dependent failures, written as independent events that fail subsets."""

import itertools
import math
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence

import numpy as np
from jax import Array

from jaxrel._checks import (
    as_real,
    checked,
    is_probability,
    is_rate,
    is_traced,
    nan_unless,
    require,
    require_known,
)
from jaxrel._pytree import Pytree, static
from jaxrel._types import Numbers
from jaxrel.blocks._bdd import Compiled, Gate

_MAX_EVENTS = 10_000
# Published factors are rounded to three or four digits.
_PHI_TOLERANCE = 1e-3


class CommonCause(Pytree):
    """A group of n like components that can fail together.

    Each subset of k members gets an event of its own, which fails just those. If Q is a member's
    total failure probability and C = C(n − 1, k − 1), that event has the probability Qₖ:

    | model | Qₖ / Q |
    |---|---|
    | `beta` | 1 − β for k = 1, β for k = n, and no other events |
    | `mgl` | ρ₂ ⋯ ρₖ (1 − ρₖ₊₁) / C |
    | `alpha` | k αₖ / (C Σ i αᵢ), as for tests that are not staggered |
    | `phi` | φₖ |

    Give one model. Factors that are left off the end are 0, and make no events.
    `Structure.with_common_cause` puts the events in a structure, and `split` gives their numbers.

    Args:
        members: The names of two components or more.
        beta: The beta factor: the share of a member's failures that fail every member.
        mgl: The multiple Greek letters ρ₂, ρ₃, ..., also called β, γ, δ.
        alpha: The alpha factors α₁, α₂, ...
        phi: The phi factors φ₁, φ₂, ... They sum to 1, or their multiples C φₖ do.

    Attributes:
        factors: Those of the model, of shape (factors,).
        model: "beta", "mgl", "alpha" or "phi".

    Raises:
        ValueError: If a factor is not in [0, 1], or the group has over 10,000 events.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel import blocks
        >>> pumps = blocks.CommonCause(["A", "B"], beta=0.1)
        >>> feed = blocks.parallel("A", "B").with_common_cause(pumps)
        >>> print(f"{feed.unreliability(pumps.split(0.01)):.7g}")  # 0.001 + 0.999 × 0.009²
        0.001080919
    """

    factors: Array
    members: tuple[Hashable, ...] = static()
    model: str = static()

    def __init__(
        self,
        members: Iterable[Hashable],
        *,
        beta: Numbers | None = None,
        mgl: Numbers | None = None,
        alpha: Numbers | None = None,
        phi: Numbers | None = None,
    ) -> None:
        options = {"beta": beta, "mgl": mgl, "alpha": alpha, "phi": phi}
        given = [(model, value) for model, value in options.items() if value is not None]
        if len(given) != 1:
            raise TypeError("CommonCause takes exactly one of beta=, mgl=, alpha= and phi=.")
        ((model, value),) = given
        names = () if isinstance(members, str) else tuple(members)
        if len(set(names)) < max(len(names), 2) or any(isinstance(x, Gate) for x in names):
            raise ValueError(
                "A common-cause group needs the names of two components or more, each once."
            )
        factors = checked(value, model, is_probability, "a factor must lie between 0 and 1.")
        factors, n = factors.reshape(factors.shape or 1), len(names)
        least, most = {"beta": (1, 1), "mgl": (1, n - 1)}.get(model, (2, n))
        if factors.ndim > 1 or not least <= len(factors) <= most:
            span = (
                f"{least} to {most} factors" if least < most else f"{most} factor{'s' * (most > 1)}"
            )
            raise ValueError(
                f"{model} takes {span} for {n} members, not an array of shape {factors.shape}."
            )
        self._set(factors=factors, members=names, model=model)
        if any(x > _MAX_EVENTS for x in itertools.accumulate(math.comb(n, k) for k in self._sizes)):
            raise ValueError(
                f"This group of {n} members has over {_MAX_EVENTS:,} events. Leave the factors of "
                "the largest subsets off, or use a beta factor."
            )
        if not is_traced(factors):
            self._check_sum()

    def _check_sum(self) -> None:
        total, place = self.factors.sum(), f"The sum of the {self.model} factors"
        if self.model == "alpha":
            require(total > 0, total, place, "it must be above 0.")
        if self.model == "phi":
            per_member = np.dot(self.factors, [_subsets(len(self.members), k) for k in self._sizes])
            is_one = min(abs(total - 1), abs(per_member - 1)) <= _PHI_TOLERANCE
            require(is_one, total, place, "it must be 1.")

    @property
    def _sizes(self) -> Sequence[int]:
        if self.model == "beta":
            return 1, len(self.members)
        return range(1, len(self.factors) + 1 + (self.model == "mgl"))

    @property
    def events(self) -> dict[str, tuple[Hashable, ...]]:
        """The members that each event fails, by the event's name, such as "[A, B]"."""
        subsets = [x for k in self._sizes for x in itertools.combinations(self.members, k)]
        events = {f"[{', '.join(map(str, subset))}]": subset for subset in subsets}
        if len(events) < len(subsets):
            raise ValueError(f"The members {self.members} give two events one name: rename one.")
        return events

    def split(self, total: Numbers) -> dict[str, Array]:
        """Share out a member's total failure probability, or its failure rate, among the events.

        Args:
            total: Q, or a rate, of any shape.

        Returns:
            Qₖ for each of the `events`, by name, in the shape of `total`.

        Examples:
            >>> import jax; jax.config.update("jax_enable_x64", True)
            >>> from jaxrel import blocks
            >>> shares = blocks.CommonCause(["A", "B"], beta=0.25).split(0.5)
            >>> {name: float(q) for name, q in shares.items()}
            {'[A]': 0.375, '[B]': 0.375, '[A, B]': 0.125}
        """
        whole = checked(total, "total", is_rate, "it must be finite and at least 0.")
        factors, n = list(as_real(self.factors, self.model)), len(self.members)
        shares = {k: share(self.model, n, k, whole, *factors) for k in self._sizes}
        return {name: shares[len(subset)] for name, subset in self.events.items()}


def factor_names(model: str, count: int) -> list[str]:
    """Such as "beta", or "alpha1" and "alpha2"."""
    stem, first = ("rho", 2) if model == "mgl" else (model, 1)
    return ["beta"] if model == "beta" else [f"{stem}{first + i}" for i in range(count)]


def _subsets(n: int, k: int) -> float:
    """How many subsets of k members hold a given one."""
    return float(math.comb(n - 1, k - 1))


def share(model: str, n: int, k: int, total: Array, *factors: Array) -> Array:
    """Qₖ in a group of n, or NaN if a factor is not a probability."""
    for factor in factors:
        total = nan_unless(total, is_probability(factor))
    if model == "beta":
        return total * (factors[0] if k > 1 else abs(1 - factors[0]))
    if model == "phi":
        return total * factors[k - 1]
    if model == "alpha":
        part = k * factors[k - 1] / sum(i * alpha for i, alpha in enumerate(factors, 1))
        return total * part / _subsets(n, k)
    for factor in factors[: k - 1]:
        total = total * factor
    return (total * abs(1 - factors[k - 1]) if k <= len(factors) else total) / _subsets(n, k)


def events_by_member(
    groups: Sequence[CommonCause], compiled: Compiled, partial: bool
) -> dict[Hashable, tuple[str, ...]]:
    """The events that fail each member of groups that are to join a structure."""
    if not all(isinstance(group, CommonCause) for group in groups):
        raise TypeError("with_common_cause takes CommonCause groups. Unpack a list with a star.")
    components = dict.fromkeys(compiled.components)
    members = Counter(member for group in groups for member in group.members)
    for member, count in members.items():
        if count > 1 or member in compiled.replaced:
            raise ValueError(f"{member!r} is already in a common-cause group, or is folded.")
        if not partial:
            require_known(member, components, "component", "Without partial=True, a group")
    events: dict[Hashable, list[str]] = {member: [] for member in members}
    for group in groups:
        for name, subset in group.events.items():
            if name in components:
                raise ValueError(f"{name!r} names a component and a common-cause event: rename it.")
            for member in subset:
                events[member].append(name)
        components |= dict.fromkeys(group.events)
    return {member: tuple(names) for member, names in events.items()}
