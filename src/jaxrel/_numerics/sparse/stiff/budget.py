"""A limit on work. It is counted and not timed, so a result does not depend on the machine."""

import contextlib
from collections.abc import Iterator

# Rough seconds on a CPU.
CALL = 5e-6
ENTRY = 1.5e-9  # of a sparse product with a vector
FLOP = 4e-11  # of a dense product of matrices

MOST_SECONDS = 300.0


class UnsolvedError(Exception):
    """A method cannot vouch for a result, or not within its budget."""


class Budget:
    def __init__(self, seconds: float) -> None:
        self.left = seconds

    def spend(self, seconds: float) -> None:
        if not seconds <= self.left:
            raise UnsolvedError
        self.left -= seconds

    @contextlib.contextmanager
    def share(self, fraction: float) -> Iterator[None]:
        """Within this block, only that fraction of what is left may be spent."""
        held = self.left * (1 - fraction)
        self.left -= held
        try:
            yield
        finally:
            self.left += held
