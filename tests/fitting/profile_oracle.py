"""Profile-likelihood limits in NumPy and SciPy alone: the range of a quantity over a region.

A law has two coordinates, a shape s and a level x. At a fixed s the log-likelihood has one mode
in x and every quantity is monotone in x, so a limit lies at an end of the interval of x. Those
ends are traced over a grid of all shapes, which then closes in on each extreme.

Times are in units of the last age, whose logarithm is `unit`. A quantity is held on a scale
on which its range is the whole line, so that nothing overflows.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import exp, expm1, log, log1p, logaddexp
from scipy import optimize, special, stats

DROP = stats.chi2.ppf(0.95, 1) / 2
B10 = -log(0.9)
LATER = 2.0
"""The time of the reliability and of the expected failures, in units of the last age."""
MISSION = 0.1
"""The length of the mission that follows a growth test, in the same units."""


class Sample(NamedTuple):
    """Failure times, and `counts` survivors at each of `ages`; a growth test has one age."""

    failures: np.ndarray
    ages: np.ndarray
    counts: np.ndarray


class Law(NamedTuple):
    log_likelihood: Callable
    quantities: Callable
    """From (s, x) to a dict of quantities, each on the scale that `natural` undoes."""
    shapes: tuple[float, float]
    levels: tuple[float, float] = (-1e6, 1e6)
    best_level: Callable | None = None
    """Where exp(x) multiplies every rate: from s to the best x, and the number of failures."""


def natural(name, value, unit):
    if name == "reliability":
        return exp(-exp(-value))
    if name == "location":
        return np.sinh(value) * exp(unit)
    return value if name == "mu" else exp(value)


def bisect(holds, inside, outside, steps=42):
    for _ in range(steps):
        middle = (inside + outside) / 2
        good = holds(middle)
        inside, outside = np.where(good, middle, inside), np.where(good, outside, middle)
    return inside


def log_one_minus_exp(h):
    return np.where(h < 0.7, log(-expm1(-h)), log1p(-exp(-h)))


def survivor_hazard(log_cdf):
    return -log_one_minus_exp(-log_cdf)


# Standard laws on the line: the log density, and minus the log of the upper tail.
NORMAL = (lambda z: -(z**2) / 2 - log(2 * np.pi) / 2, lambda z: -special.log_ndtr(-z))
LOGISTIC = (lambda z: z - 2 * logaddexp(0, z), lambda z: logaddexp(0, z))
LARGEST = (lambda z: -z - exp(-z), lambda z: np.where(z > 40, z, survivor_hazard(-exp(-z))))


def lifetime_law(name, sample, unit):
    """The `Law` of a family of one or two parameters."""
    failures, ages, counts = sample
    n = len(failures)
    times, weights = np.r_[failures, ages], np.r_[np.ones(n), counts]

    def measures(s, x, hazard, others):
        if "b10" not in others:
            ends = np.full_like(x, -700), np.full_like(x, 700)
            others["b10"] = unit + bisect(lambda v: hazard(s, x, exp(v)) < B10, *ends, steps=44)
        return {**others, "reliability": -log(hazard(s, x, LATER))}

    def general(log_density, hazard, others, shapes, levels=(-1e6, 1e6)):
        def log_likelihood(s, x):
            s, x = s[..., None], x[..., None]
            return log_density(s, x, failures).sum(-1) - hazard(s, x, ages) @ counts

        return Law(
            log_likelihood, lambda s, x: measures(s, x, hazard, others(s, x)), shapes, levels
        )

    def proportional(log_rate, log_base, others, shapes):
        return proportional_law(
            n,
            lambda s: log_rate(s[..., None], failures).sum(-1),
            lambda s: logaddexp.reduce(log_base(s[..., None], times) + log(weights), axis=-1),
            lambda s, x: measures(s, x, lambda s, x, t: exp(x + log_base(s, t)), others(s, x)),
            shapes,
        )

    def log_time(standard, z10, log_mean, parameters):
        def others(s, x):
            mu, sigma = unit - x * exp(s), exp(s)
            return {**parameters(mu, s), "b10": mu + sigma * z10, "mttf": mu + log_mean(sigma)}

        return general(
            lambda s, x, t: standard[0](x + log(t) * exp(-s)) - s - log(t),
            lambda s, x, t: standard[1](x + log(t) * exp(-s)),
            others,
            (-9, 7),
        )

    def truncated(standard, log_rate, top):
        """x is −location / scale. From `top` on, the law no longer changes."""

        def hazard(s, x, t):
            x, width = np.minimum(x, top), t * exp(-s)
            gauss = sum(exp(log_rate(x + width * (0.5 + d / 12**0.5))) for d in (-1, 1)) * width / 2
            # The difference cancels over a short width, and far out, where the rate is linear.
            return np.where(
                (width < 1e-3) | (x > 1e3), gauss, standard[1](x + width) - standard[1](x)
            )

        return general(
            lambda s, x, t: log_rate(np.minimum(x, top) + t * exp(-s)) - s - hazard(s, x, t),
            hazard,
            lambda s, x: {"location": np.arcsinh(-x * exp(s)), "scale": unit + s},
            (-9, 30),
            (-1e6, top),
        )

    def below_one(sigma, value):
        return np.where(sigma < 1, value, np.inf)

    def mu_sigma(mu, s):
        return {"mu": mu, "sigma": s}

    def gamma_hazard(s, x, t):
        k, y = exp(s), x * exp(-s) + log(t)
        lower = np.where(y < -35, exp(k * y - special.gammaln(k + 1)), special.gammainc(k, exp(y)))
        hazard, late = -log1p(-lower), (lower > 0.999) & (y >= -35)
        hazard[late] = -log(special.gammaincc(np.broadcast_to(k, y.shape)[late], exp(y[late])))
        return hazard

    def gamma_density(s, x, t):
        y = x * exp(-s) + log(t)
        return exp(s) * y - exp(y) - special.gammaln(exp(s)) - log(t)

    def gamma_others(s, x):
        k, rate = exp(s), x * exp(-s) - unit
        series = (log(0.1) + special.gammaln(k + 1)) / k
        b10 = np.where(series < -35, series, log(special.gammaincinv(k, 0.1)))
        return {"shape": s, "rate": rate, "b10": b10 - rate, "mttf": s - rate}

    def additive_hazard(s, x, t):
        return exp((x + log(t)) * exp(s)) + exp((x + log(t)) * exp(-s))

    def additive_density(s, x, t):
        y = x + log(t)
        return logaddexp(y * exp(s) + s, y * exp(-s) - s) - log(t) - additive_hazard(s, x, t)

    def log_expm1(y):
        return y + log_one_minus_exp(y)

    match name:
        case "Exponential":
            return proportional(
                lambda s, t: 0 * s * t,
                lambda s, t: 0 * s + log(t),
                lambda s, x: {"rate": x - unit, "b10": unit - x + log(B10), "mttf": unit - x},
                (0, 0),
            )
        case "Weibull":
            return proportional(
                lambda s, t: s + expm1(s) * log(t),
                lambda s, t: exp(s) * log(t),
                lambda s, x: {
                    "scale": unit - x * exp(-s),
                    "shape": s,
                    "b10": unit + (log(B10) - x) * exp(-s),
                    "mttf": unit - x * exp(-s) + special.gammaln(1 + exp(-s)),
                },
                (-9, 9),
            )
        case "Lomax":
            return proportional(
                lambda s, t: -logaddexp(s, log(t)),
                lambda s, t: log(logaddexp(0, log(t) - s)),
                lambda s, x: {
                    "scale": unit + s,
                    "shape": x,
                    "b10": unit + s + log_expm1(B10 * exp(-x)),
                    "mttf": np.where(x > 0, unit + s - log(expm1(x)), np.inf),
                },
                (-2000, 35),
            )
        case "Gompertz":
            return proportional(
                lambda s, t: t * exp(-s) - s,
                lambda s, t: log_expm1(t * exp(-s)),
                lambda s, x: {
                    "location": np.arcsinh(-x * exp(s)),
                    "scale": unit + s,
                    "b10": unit + s + log(logaddexp(0, log(B10) - x)),
                },
                (-9, 35),
            )
        case "LogNormal":
            return log_time(NORMAL, special.ndtri(0.1), lambda sigma: sigma**2 / 2, mu_sigma)
        case "LogLogistic":
            return log_time(
                LOGISTIC,
                -log(9),
                lambda sigma: below_one(sigma, -log(np.sinc(sigma))),
                lambda mu, s: {"scale": mu, "shape": -s},
            )
        case "LogGumbel":
            return log_time(
                LARGEST,
                -log(log(10)),
                lambda sigma: below_one(sigma, special.gammaln(1 - sigma)),
                mu_sigma,
            )
        case "Gamma":
            return general(gamma_density, gamma_hazard, gamma_others, (-7, 14), (-1e9, 1e9))
        case "TruncatedNormal":
            return truncated(
                NORMAL, lambda z: -log(special.erfcx(z / 2**0.5) * (np.pi / 2) ** 0.5), 1e15
            )
        case "TruncatedLogistic":
            return truncated(LOGISTIC, lambda z: -logaddexp(0, -z), 40)
        case "TruncatedGumbel":
            return truncated(LARGEST, lambda z: -log(special.exprel(exp(-z))), 40)
        case "AdditiveWeibull":
            # A shape and its reciprocal are one law, and the one above 1 is reported.
            return general(
                additive_density,
                additive_hazard,
                lambda s, x: {"rate": x - unit, "shape": s},
                (0, 7),
            )
    raise KeyError(name)


def growth_law(name, sample, unit):
    """The `Law` of a growth model. Its "intensity" is that at the end, given the failures."""
    failures, n = sample.failures, len(sample.failures)
    before, gaps = np.arange(n + 1), np.diff(np.r_[0, failures, 1])

    def poisson(log_rate, log_mean, parameters, shapes):
        def quantities(s, x):
            return {
                **parameters(s, x),
                "intensity": x + log_rate(s, 1.0) - unit,
                "expected_failures": x + log_mean(s, LATER),
            }

        def logs(s):
            return log_rate(s[..., None], failures).sum(-1)

        return proportional_law(n, logs, lambda s: log_mean(s, 1.0), quantities, shapes)

    def birth(log_rate, others, shapes):
        def quantities(s, x):
            last = x + log_rate(s, n)
            return {**others(s, x), "intensity": last - unit, "reliability": -last - log(MISSION)}

        return proportional_law(
            n,
            lambda s: log_rate(s[..., None], before[:-1]).sum(-1),
            lambda s: logaddexp.reduce(log_rate(s[..., None], before) + log(gaps), axis=-1),
            quantities,
            shapes,
        )

    def exponential(parameters):
        return poisson(
            lambda s, t: s - exp(s) * t,
            lambda s, t: log_one_minus_exp(exp(s) * t),
            parameters,
            (-30, 20),
        )

    match name:
        case "Duane":
            return poisson(
                lambda s, t: s + expm1(s) * log(t),
                lambda s, t: exp(s) * log(t),
                lambda s, x: {"alpha": x - exp(s) * unit, "beta": s},
                (-9, 9),
            )
        case "GoelOkumoto":
            return exponential(lambda s, x: {"a": x, "b": s - unit})
        case "FiniteFaults.Exponential":
            return exponential(lambda s, x: {"faults": x, "detection.rate": s - unit})
        case "FiniteFaults.Weibull":  # With its shape held at 2.
            return poisson(
                lambda s, t: s + log(2 * t) - exp(s) * t**2,
                lambda s, t: log_one_minus_exp(exp(s) * t**2),
                lambda s, x: {"faults": x, "detection.scale": unit - s / 2},
                (-30, 30),
            )
        case "MusaOkumoto":
            return poisson(
                lambda s, t: -logaddexp(-s, log(t)),
                lambda s, t: log(logaddexp(0, s + log(t))),
                lambda s, x: {"rate": x + s - unit, "gamma": -x},
                (-30, 2000),
            )
        case "YamadaOhbaOsaki":
            return poisson(
                lambda s, t: 2 * s + log(t) - exp(s) * t,
                lambda s, t: log(special.gammainc(2, exp(s) * t)),
                lambda s, x: {"a": x, "b": s - unit},
                (-30, 20),
            )
        case "JelinskiMoranda":  # N = n + exp(s)
            return birth(
                lambda s, i: log(n - i + exp(s)),
                lambda s, x: {
                    "N": log(n + exp(s)),
                    "phi": x - unit,
                    "expected_failures": log(n + exp(s)) + log_one_minus_exp(exp(x) * LATER),
                },
                (-30, 30),
            )
        case "GeometricMoranda":
            return birth(lambda s, i: s * i, lambda s, x: {"rate": x - unit, "c": s}, (-50, 50))
    raise KeyError(name)


def proportional_law(n, logs, log_exposure, quantities, shapes):
    return Law(
        lambda s, x: n * x + logs(s) - exp(x + log_exposure(s)),
        quantities,
        shapes,
        best_level=lambda s: (log(n) - log_exposure(s), n),
    )


def ridge(law, s):
    """The best level at each shape, and the log-likelihood there."""
    if law.best_level:
        x = law.best_level(s)[0]
        return x, law.log_likelihood(s, x)

    def height(v):
        return np.fmax(np.nan_to_num(law.log_likelihood(s, np.sinh(v)), nan=-np.inf), -1e300)

    grid = np.linspace(*np.arcsinh(law.levels), 21)
    heights = height(grid.reshape(-1, *[1] * s.ndim) + 0 * s)
    i, top = heights.argmax(0), heights.max(0)
    low, best, high = grid[np.maximum(i - 1, 0)], grid[i], grid[np.minimum(i + 1, 20)]
    for _ in range(38):  # Golden section, which keeps its best point: a tie cannot mislead it.
        right = high - best > best - low
        probe = best + 0.382 * (np.where(right, high, low) - best)
        value = height(probe)
        better = value > top
        bound = np.where(better, best, probe)
        low, high = np.where(better == right, bound, low), np.where(better == right, high, bound)
        best, top = np.where(better, probe, best), np.maximum(value, top)
    return np.sinh(best), top


def contour(law, s, cut):
    """The quantities at both ends of the level's interval, (2, len(s)); NaN where it is empty."""
    x, top = ridge(law, s)
    inside = top >= cut
    s, x, top = s[inside], x[inside], top[inside]
    if law.best_level:
        slack = (top - cut) / law.best_level(s)[1]
        far = np.stack([-slack - 1, np.sqrt(2 * slack)])
        ends = x + bisect(lambda y: expm1(y) - y <= slack, 0 * far, far)
    else:
        far = np.array(law.levels)[:, None] + 0 * s

        def holds(v):
            return law.log_likelihood(s, np.sinh(v)) >= cut

        ends = np.sinh(bisect(holds, np.arcsinh(x), np.arcsinh(far)))
        ends = np.where(holds(np.arcsinh(far)), far * np.inf, ends)
    found = law.quantities(s + np.zeros((2, 1)), ends)
    values = np.full((len(found), 2, len(inside)), np.nan)
    values[..., inside] = list(found.values())
    return list(found), values, inside


def around(grid, i, size):
    """A finer grid between the neighbours of point i, which it keeps."""
    low, high = grid[max(i - 1, 0)], grid[min(i + 1, len(grid) - 1)]
    return np.r_[np.linspace(low, grid[i], size)[:-1], np.linspace(grid[i], high, size)]


def region_limits(law, closed_below=False):
    """The greatest log-likelihood, and the limits by name. NaN is "cannot tell"."""
    grid = fine = np.unique(np.sinh(np.linspace(*np.arcsinh(law.shapes), 150)))
    heights = coarse = ridge(law, grid)[1]
    for _ in range(3):
        fine = around(fine, heights.argmax(), 33)
        heights = ridge(law, fine)[1]
    best, cut = heights.max(), heights.max() - DROP
    grid, coarse = np.r_[grid, fine[heights.argmax()]], np.r_[coarse, best]
    order = np.argsort(grid)
    within = np.flatnonzero(coarse[order] >= cut)
    low, high = grid[order][np.clip([within[0] - 1, within[-1] + 1], 0, len(grid) - 1)]
    grid = np.sinh(np.linspace(np.arcsinh(low), np.arcsinh(high), 200))
    names, values, inside = contour(law, grid, cut)

    # Each limit is a maximum, of minus the quantity or of the quantity, and has a row.
    def rows(values):
        both = np.stack([np.fmax.reduce(-values, 1), np.fmax.reduce(values, 1)], 1)
        return np.where(np.isnan(both), -np.inf, both).reshape(2 * len(names), -1)

    first = rows(values)
    each = np.arange(len(first))
    grids, found = [grid] * len(first), first
    for _ in range(8):
        grids = np.array([around(g, f.argmax(), 8) for g, f in zip(grids, found, strict=True)])
        shapes, index = np.unique(grids, return_inverse=True)
        found = rows(contour(law, shapes, cut)[1])[each[:, None], index.reshape(grids.shape)]
        grids, found = list(grids), list(found)
    limits = np.max(found, 1)
    # Where the region leaves the grid, a quantity has settled, or runs off at a steady pace.
    for edge, inward in [(0, 1), (-1, -1)][closed_below:]:
        if inside[edge] and low < high:
            rise = first[:, edge] - rows(contour(law, grid[[edge]] + inward, cut)[1])[:, 0]
            limits = np.where(rise > 0.1, np.inf, limits)
            limits = np.where((rise > 1e-7) & (limits < np.inf), np.nan, limits)
    return best, dict(zip(names, limits.reshape(-1, 2) * [-1, 1], strict=True))


def modified_weibull_limits(sample, unit):
    """The log-likelihood is concave in (log alpha, beta, rate), so a local search is global."""
    failures, ages, counts = sample
    times, weights = np.r_[failures, ages], np.r_[np.ones(len(failures)), counts]

    def terms(t):
        return np.array([t**0, log(t), t])

    def height(p):
        logs = p @ terms(failures) + log(p[1] / failures + p[2])
        return logs.sum() - exp(np.minimum(p @ terms(times), 200)) @ weights

    def slope(p):
        rates = np.array([0 * failures, 1 / failures, failures**0]) / (p[1] / failures + p[2])
        exposures = exp(np.minimum(p @ terms(times), 200)) * weights
        return (terms(failures) + rates).sum(1) - terms(times) @ exposures

    def search(loss, gradient, start, constraints=()):
        return optimize.minimize(
            loss,
            start,
            jac=gradient,
            method="SLSQP",
            bounds=[(None, None), (1e-100, None), (0, None)],
            constraints=constraints,
            options={"ftol": 1e-13, "maxiter": 300},
        ).x

    start = [log(len(failures) / weights.sum()), 1, 0]
    best = search(lambda p: -height(p), lambda p: -slope(p), start)
    cut = height(best) - DROP
    region = {"type": "ineq", "fun": lambda p: height(p) - cut, "jac": slope}

    def furthest(direction):
        """The point of the region furthest this way, if it meets the conditions for that."""
        way = direction / np.linalg.norm(direction)
        p = search(lambda p: -way @ p, lambda p: -way, best, region)
        p = np.where([False, *(p[1:] < 1e-10)], 0, p)
        free, normal = p != 0, slope(p)
        if not way[free].any():
            return p if height(p) > cut - 1e-7 else p * np.nan
        weight = np.linalg.norm(way[free]) / np.linalg.norm(normal[free])
        residual = way + weight * normal
        optimal = np.where(free, abs(residual), residual).max() < 1e-4
        return p if optimal and abs(height(p) - cut) < 1e-7 else p * np.nan

    def linear(direction):
        return np.array([direction @ furthest(sign * np.array(direction)) for sign in (-1, 1)])

    def b10(sign):
        # Each step takes the law of most (or least) hazard at the last B10 life.
        p, v = best, np.inf
        for _ in range(30):
            if np.isnan(p).any():
                break
            ends = np.array(-700.0), np.array(700.0)
            last, v = v, bisect(lambda v, p=p: p @ terms(exp(v)) < log(B10), *ends, steps=48)
            if abs(v - last) < 1e-7:
                return v if abs(v) < 699 else v * np.inf
            p = furthest(-sign * terms(exp(v)))
        return np.nan

    return height(best), {
        "alpha": linear([1, -unit, 0]),
        "beta": log(linear([0, 1, 0])),
        "rate": log(linear([0, 0, 1])) - unit,
        "b10": unit + np.array([b10(-1), b10(1)]),
        "reliability": linear(-terms(LATER)),
    }


def profile_limits(name, sample, growth=False):
    """The greatest log-likelihood, and the 95 % limits of each quantity. NaN is "cannot tell"."""
    last = sample.ages.max()
    unit, scaled = log(last), Sample(sample.failures / last, sample.ages / last, sample.counts)
    with np.errstate(all="ignore"):
        if name == "ModifiedWeibull":
            best, limits = modified_weibull_limits(scaled, unit)
        else:
            law = (growth_law if growth else lifetime_law)(name, scaled, unit)
            best, limits = region_limits(law, closed_below=name == "AdditiveWeibull")
        limits = {key: natural(key, value, unit) for key, value in limits.items()}
    return best - len(sample.failures) * unit, limits
