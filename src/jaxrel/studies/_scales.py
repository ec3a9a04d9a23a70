"""Changes of scale that make an allocation problem look alike whatever its units."""

import numpy as np
from scipy.special import expit

from jaxrel.studies._problem import Problem

# Stand-ins for bounds that cannot be reached.
_SMALLEST, _LARGEST, _NEARLY_ONE = 1e-100, 1e100, 1 - 1e-15
_AT_BOUND = 1e-11
_MOST_ZOOM = 1e3


class ParameterScale:
    """u = ln(x + a) for a positive parameter, less ln(1 − x + b) for one within [0, 1].

    The offsets a and b are 0 unless the bound 0, or 1, can be reached: a logarithm would put it
    infinitely far away. A parameter that may be negative is only divided by its size.
    """

    def __init__(self, problem: Problem, lower: np.ndarray, upper: np.ndarray) -> None:
        start, width = problem.start, upper - lower
        open_zero, open_one = problem.open_ends
        size = np.where((width > 0) & (width < np.inf), width, 1.0)
        self.lower, self.upper = lower, upper
        self._signed = lower < 0
        self._unit = ~self._signed & (upper <= 1) & ~problem.whole
        self._size = np.where(np.isfinite(width) | (start == 0), size, np.abs(start))
        self._a = np.where(start > 0, start, size) * ((lower == 0) & ~open_zero)
        self._b = np.where(start < 1, 1 - start, size) * ((upper == 1) & ~open_one)
        self._least = np.where(open_zero, np.minimum(_SMALLEST, upper), lower)
        self._most = np.where(open_one, np.maximum(_NEARLY_ONE, lower), upper)
        self._least, self._most = np.clip([self._least, self._most], -_LARGEST, _LARGEST)
        self.limits = self.to_scaled(self._least), self.to_scaled(self._most)

    def zoom(self, point: np.ndarray) -> None:
        """Shrink the offsets towards `point`, so that it is resolved to full relative accuracy."""
        self._a, self._b = (
            np.where(gap > 0, np.clip(gap, offset / _MOST_ZOOM, offset), offset)
            for gap, offset in ((point, self._a), (1 - point, self._b))
        )
        self.limits = self.to_scaled(self._least), self.to_scaled(self._most)

    def to_scaled(self, point: np.ndarray) -> np.ndarray:
        point = np.clip(point, self._least, self._most)
        with np.errstate(all="ignore"):
            odds = (point + self._a) / np.where(self._unit, 1 - point + self._b, 1)
            return np.where(self._signed, point / self._size, np.log(odds))

    def to_point(self, scaled: np.ndarray) -> np.ndarray:
        unit = (1 + self._a + self._b) * expit(scaled)
        positive = np.where(self._unit, unit, np.exp(np.minimum(scaled, 700))) - self._a
        point = np.where(self._signed, scaled * self._size, positive)
        point = np.where(scaled <= self.limits[0] + _AT_BOUND, self._least, point)
        return np.where(scaled >= self.limits[1] - _AT_BOUND, self._most, point)

    def slope(self, point: np.ndarray) -> np.ndarray:
        """dx/du."""
        share = np.where(self._unit, (1 - point + self._b) / (1 + self._a + self._b), 1)
        return np.where(self._signed, self._size, (point + self._a) * share)


class RowScale:
    """y = asinh(v/s), plus asinh((v − 1)/r) for what looks like a probability.

    This rises with v, so it changes no solution. It is a logarithm far from 0 and from 1, which
    makes a product of reliabilities, or a rare failure, nearly linear in the scaled parameters.
    """

    def __init__(self, values: np.ndarray, slopes: np.ndarray, aims: np.ndarray) -> None:
        """`slopes` are the rows' gradient norms, and `aims` the values that they must come to."""
        self._probability = (aims > 0) & (aims < 1) & (values >= 0) & (values <= 1)
        self._widths = []
        for centre, floor in ((0, 1e-290), (1, 1e-15)):
            here, there = np.maximum(np.abs(values - centre), slopes), np.abs(aims - centre)
            width = np.fmin(*(np.where(w > 0, w, np.nan) for w in (here, there)))
            self._widths.append(np.where(np.isfinite(width), np.maximum(width, floor), 1))

    def to_scaled(self, values: np.ndarray) -> np.ndarray:
        s, r = self._widths
        near_one = np.where(self._probability, np.arcsinh((values - 1) / r), 0)
        return np.clip(np.arcsinh(values / s) + near_one, -2e3, 2e3)

    def slope(self, values: np.ndarray) -> np.ndarray:
        """dy/dv."""
        s, r = self._widths
        return 1 / np.hypot(values, s) + self._probability / np.hypot(values - 1, r)
