"""Classic allocation problems as plain formulas. Each gives the keywords of `allocate`."""

import jax.numpy as jnp
import numpy as np

from jaxrel.studies import at_least, at_most, mettas_cost


def bridge(a, b, c, d, middle):
    """Paths a-b and c-d, joined halfway."""
    joined = (a + c - a * c) * (b + d - b * d)
    return middle * joined + (1 - middle) * (1 - (1 - a * b) * (1 - c * d))


def bridge_cost(a, b):
    return {
        "objective": lambda r: jnp.sum(np.array(a) * jnp.exp(np.array(b) / (1 - r))),
        "start": np.full(5, 0.7),
        "subject_to": at_least(lambda r: bridge(r[0], r[3], r[1], r[4], r[2]), 0.99),
        "bounds": (0, 1),
    }


def life_support():
    def system(r):
        both = (1 - r[0]) * (1 - r[3])
        return 1 - r[2] * both**2 - (1 - r[2]) * (1 - r[1] * (1 - both)) ** 2

    return {
        "objective": lambda r: np.array([200.0, 200, 200, 300]) @ r**0.6,
        "start": np.full(4, 0.7),
        "subject_to": at_least(system, 0.9),
        "bounds": (0.5, 1),
    }


def mettas(f, rmin, rmax):
    return {
        "objective": mettas_cost(rmin, maximum=rmax, feasibility=f),
        "start": np.array(rmin),
        "subject_to": at_least(jnp.prod, 0.9),
        "bounds": (rmin, rmax),
    }


def redundancy(system, alpha, v, w, V, C, W, beta, T):
    alpha, v, w = (np.array(x, float) for x in (alpha, v, w))

    def cost(p):
        return alpha @ ((-T / jnp.log(p["r"])) ** beta * (p["n"] + jnp.exp(p["n"] / 4)))

    return {
        "objective": lambda p: system(1 - (1 - p["r"]) ** p["n"]),
        "start": {"r": np.full(len(v), 0.7), "n": np.full(len(v), 2)},
        "subject_to": {
            "volume": at_most(lambda p: v @ p["n"] ** 2, V),
            "cost": at_most(cost, C),
            "weight": at_most(lambda p: w @ (p["n"] * jnp.exp(p["n"] / 4)), W),
        },
        "bounds": {"r": (0.5, 1), "n": (1, 10)},
        "maximize": True,
        "integers": "n",
    }


def stated(problem):
    """The keywords for an entry of the reference file."""
    name, parameters = problem["id"], problem["parameters"]
    if name.startswith("rrap"):
        return redundancy((lambda r: bridge(*r)) if "bridge" in name else jnp.prod, **parameters)
    builder = {"bridge_cost": bridge_cost, "life_support": life_support}.get(name, mettas)
    return builder(**parameters)
