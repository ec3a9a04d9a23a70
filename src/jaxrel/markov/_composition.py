"""Independent chains side by side, as one chain."""

import functools
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrel._checks import is_one
from jaxrel._numerics.padding import arrays_for
from jaxrel._numerics.sparse import Pattern
from jaxrel.markov import _limits
from jaxrel.markov._state_space import StateSpace

if TYPE_CHECKING:
    from jaxrel.markov._chain import Chain

# A part with more states than this gets no label for each of them.
_LABELLED_STATES = 64


def _normalised(start: Any) -> Any:
    """Sums that are only nearly 1 would add up their errors. A bad traced one stays bad."""
    total = start.sum()
    return start / arrays_for(start).where(is_one(total), total, np.nan)


def composed(parts: Mapping[str, "Chain"]) -> dict[str, Any]:
    """The fields of the product chain. Its generator is the Kronecker sum of the parts'."""
    sizes = [part.size for part in parts.values()]
    size = math.prod(sizes)
    _limits.require_sparse(size, sum(len(p.sources) * size // p.size for p in parts.values()))
    numbers = np.arange(size, dtype=np.int32)
    sources, targets, rates = [], [], []
    labels: dict[str, np.ndarray] = {}
    rewards: dict[str, Any] = {}
    for axis, (name, part) in enumerate(parts.items()):
        # Row s lists the states of the whole in which this part is in its state s.
        by_part = numbers.reshape(math.prod(sizes[:axis]), part.size, -1)
        where = by_part.swapaxes(0, 1).reshape(part.size, -1)
        sources.append(where[part.sources].ravel())
        targets.append(where[part.targets].ravel())
        rates.append(arrays_for(part.rates).repeat(part.rates, size // part.size))
        own_state = numbers // math.prod(sizes[axis + 1 :]) % part.size
        if part.size <= _LABELLED_STATES:
            labels |= {f"{name}.{state}": own_state == i for i, state in enumerate(part.states)}
        labels |= {f"{name}.{label}": mask[own_state] for label, mask in part.labels.items()}
        for reward, values in part.rewards.items():
            rewards[reward] = rewards.get(reward, 0) + values[own_state]
    starts = [_normalised(part.start) for part in parts.values()]
    return {
        "_pattern": Pattern(np.concatenate(sources), np.concatenate(targets), size),
        "_space": StateSpace(tuple(part.states for part in parts.values()), labels),
        "rates": arrays_for(rates).concatenate(rates),
        "start": functools.reduce(arrays_for(starts).kron, starts),
        "rewards": rewards,
    }
