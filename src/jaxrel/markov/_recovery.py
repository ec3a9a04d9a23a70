"""What follows a primary failure."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxrel import _checks
from jaxrel._checks import is_traced
from jaxrel._pytree import Pytree, static
from jaxrel.markov._names import Name, listed, named_distribution, number
from jaxrel.markov._phase_type import PhaseType


class Recovery(Pytree):
    """The delay after a primary failure, and where execution resumes.

    Args:
        mean: the mean of an exponential delay, in units of time.
        delay: a phase-type delay, in place of `mean`. With neither, the restart is instant.
        resume: a component, or a dict of the probability of each. By default execution resumes
            in the component that failed.
    """

    delay: PhaseType | None
    resume_probabilities: tuple[Any, ...]
    resume_components: tuple[Name, ...] = static()

    def __init__(
        self,
        *,
        mean: ArrayLike | None = None,
        delay: PhaseType | None = None,
        resume: Name | Mapping[Any, Any] | None = None,
    ) -> None:
        if mean is not None and delay is not None:
            raise ValueError("Recovery takes mean or delay, not both: a delay has its own mean.")
        if not isinstance(delay, PhaseType | None):
            raise TypeError(f"delay must be a PhaseType, not {delay!r}. For a number, use mean=.")
        if mean is not None:
            delay = _exponential(number(mean, "The mean of a Recovery"))
        shares = {} if resume is None else named_distribution(resume, "resume")
        self._set(
            delay=delay,
            resume_probabilities=tuple(shares.values()),
            resume_components=tuple(shares),
        )

    def __repr__(self) -> str:
        words = []
        if self.delay is not None:
            single = np.shape(self.delay.exits) == (1,) and not is_traced(self.delay)
            words.append(f"mean={1 / self.delay.exits[0]:.6g}" if single else f"delay={self.delay}")
        if self.resume_components:
            words.append(f"resume={listed(self.resume_components)}")
        return f"Recovery({', '.join(words)})"


def _exponential(mean: Any) -> PhaseType | None:
    if not is_traced(mean):
        _checks.require(
            _checks.is_rate(mean),
            mean,
            "The mean of a Recovery",
            "it must be at least 0, and finite, since a recovery that never ends is not allowed.",
        )
        if mean == 0:
            return None
    exits = 1 / mean.reshape(1)
    return PhaseType._unchecked(start=np.ones(1), transitions=np.zeros((1, 1)), exits=exits)
