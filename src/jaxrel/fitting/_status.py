"""How a search for the maximum ended."""

import enum


class Status(enum.IntEnum):
    """The outcome of a fit. Under `jit` or `vmap` it is an array of these integers.

    Examples:
        The statuses up to `BOUNDARY` are those with a maximum.

        >>> from jaxrel import Status
        >>> print(Status.NO_MAXIMUM, Status.NO_MAXIMUM <= Status.BOUNDARY)
        no maximum False
    """

    CONVERGED = 0
    """A maximum inside the range of the parameters."""
    BOUNDARY = 1
    """A maximum at an allowed end of a parameter's range."""
    NO_MAXIMUM = 2
    """The likelihood keeps rising towards a limit that is not a model of this family."""
    NOT_CONVERGED = 3
    """The search stopped without settling either question."""
    INVALID = 4
    """The log-likelihood is not finite at any starting point."""

    def __str__(self) -> str:
        return self.name.lower().replace("_", " ")

    def __format__(self, spec: str) -> str:
        return format(str(self), spec)
