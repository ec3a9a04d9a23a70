"""Monte Carlo: uncertainty carried through a function by evaluating it at random parameters.

Each fit's share is Jansen's estimate of its total-effect Sobol index, scaled to sum to 1.
"""

import math

import jax
import numpy as np
from jax import Array

from jaxrel._progress import progress_bar
from jaxrel.fitting import Domain, Status
from jaxrel.studies import _workers
from jaxrel.studies._program import Executable
from jaxrel.studies._uncertainty.fitted_inputs import FittedInputs, Source
from jaxrel.studies._uncertainty.result import Findings, fractions, require_within


def monte_carlo(
    inputs: FittedInputs,
    level: float,
    domain: Domain,
    key: Array,
    count: int,
    progress: bool | None,
) -> Findings:
    rank = math.floor((count + 1) * (1 - level) / 2 + 1e-9)
    if rank < 1:
        least = math.ceil(2 / (1 - level) - 1 - 1e-9)
        raise ValueError(f"draws is {count}: a level of {level:g} needs at least {least:,}.")
    program, sources = inputs.program(lambda vector: [inputs.at(vector)]), inputs.sources
    _workers.require_memory(count, 4 * [*program.inputs, *program.outputs])
    keys = jax.random.split(key, len(sources))
    points = np.hstack([_draw_parameters(s, k, count) for s, k in zip(sources, keys, strict=True)])
    # A draw's neighbour is independent of it, so it serves as a second draw.
    neighbours = np.roll(points, 1, axis=0)
    passes = 1 + len(sources) * (len(sources) > 1)
    devices = _workers.assign_workers(jax.local_devices())
    size = _workers.chunk_size(count, program, devices)
    executables = program.compile_for(devices, size, level=1)

    def evaluate(points: np.ndarray) -> np.ndarray:
        results = np.empty((len(points), program.outputs[0].size))

        def work(executable: Executable, span: _workers.Span) -> None:
            first, stop = span
            (results[first:stop],) = _workers.evaluate_chunk(executable, size, [points[first:stop]])
            bar.update(stop - first)

        _workers.run_all(work, executables, _workers.chunks(0, len(points), size))
        return results

    with progress_bar(passes * count + 1, "draws", progress) as bar:
        results = evaluate(np.vstack([inputs.estimate, points]))
        value, draws = results[0], results[1:]
        require_within(value, domain)
        by_fit, within_fit = [], []
        for source in sources:
            redrawn = points.copy()
            redrawn[:, source.columns] = neighbours[:, source.columns]
            others = evaluate(redrawn) if len(sources) > 1 else np.roll(draws, 1, axis=0)
            changes = _changes(draws, others)
            by_fit.append((changes**2).mean(0))
            within_fit.append(_explained((redrawn - points)[:, source.columns], changes))
    error, limits = _standard_deviation(draws), _percentiles(draws, rank, domain)
    variances = np.array(by_fit), np.vstack(within_fit)
    return Findings(value, error, limits, *variances, _notes(draws), draws)


def _draw_parameters(source: Source, key: Array, count: int) -> np.ndarray:
    drawn = source.fit._draws(key, count)
    columns = {name: np.asarray(drawn[name]).reshape(count, -1) for name in source.shapes}
    if unknown := [name for name, column in columns.items() if np.isnan(column).all(0).any()]:
        reason = (
            "its maximum lies on a boundary"
            if source.fit.status == Status.BOUNDARY
            else f"its data do not identify {', '.join(unknown)}"
        )
        raise ValueError(
            f'{source.name!r} gives no draws, since {reason}. Use method="delta", which allows '
            "for that, or fit it again with fixed={...}."
        )
    return np.hstack(list(columns.values()))


def _unit(draws: np.ndarray) -> np.ndarray:
    """A size to divide by, so that squares neither underflow nor overflow."""
    largest = np.abs(np.where(np.isfinite(draws), draws, 0)).max(0)
    return np.where(largest == 0, 1, largest)


def _standard_deviation(draws: np.ndarray) -> np.ndarray:
    finite, unit = np.isfinite(draws), _unit(draws)
    scaled, count = np.where(finite, draws, 0) / unit, finite.sum(0)
    with np.errstate(invalid="ignore", divide="ignore"):
        squares = (finite * (scaled - scaled.sum(0) / count) ** 2).sum(0)
        return np.where(np.isinf(draws).any(0), np.inf, unit * np.sqrt(squares / (count - 1)))


def _percentiles(draws: np.ndarray, rank: int, domain: Domain) -> np.ndarray:
    """An undefined draw could lie anywhere, so it counts against both limits."""
    undefined = np.isnan(draws)
    lower = np.sort(np.where(undefined, domain.lower, draws), axis=0)[rank - 1]
    upper = np.sort(np.where(undefined, domain.upper, draws), axis=0)[-rank]
    return np.array([lower, upper])


def _changes(draws: np.ndarray, others: np.ndarray) -> np.ndarray:
    """others − draws in a unit of their own; by rank where ∞ leaves the measure no variance."""
    with np.errstate(invalid="ignore"):
        changes = (others - draws) / _unit(draws)
    for column in np.flatnonzero(np.isinf(draws).any(0)):
        ordered = np.sort(draws[:, column])
        before, after = (np.searchsorted(ordered, x[:, column]) for x in (draws, others))
        changes[:, column] = after - before
    return np.where(np.isnan(draws) | np.isnan(others) | ~np.isfinite(changes), 0, changes)


def _explained(steps: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """Each parameter's fraction gⱼ(Σg)ⱼ / gᵀΣg, with slopes g by least squares."""
    steps = np.where(np.isfinite(steps), steps, 0)
    steps = steps / _unit(steps)
    covariances = steps.T @ changes
    slopes = np.linalg.pinv(steps.T @ steps, hermitian=True) @ covariances
    return fractions(slopes * covariances)


def _notes(draws: np.ndarray) -> list[str]:
    undefined, infinite = (test(draws).any(1).sum() for test in (np.isnan, np.isinf))
    notes = [
        f"{undefined:,} of {len(draws):,} draws gave NaN. They widen the interval on both sides; "
        "the standard error and the shares leave them out.",
        f"{infinite:,} of {len(draws):,} draws gave ∞, so the shares are those of the ranks.",
    ]
    return [note for note, count in zip(notes, (undefined, infinite), strict=True) if count]
