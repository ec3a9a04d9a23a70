"""The sizes past which work is refused."""

MAX_DENSE_STATES = 2_000
MAX_DENSE_COUNT_STATES = 20_000  # states × (k + 1)
MAX_DENSE_ENTRIES = 8_000_000  # states² × (k + 1)
MAX_SPARSE_STATES = 20_000_000
MAX_SPARSE_COUNT_STATES = 1_000_000  # states × (k + 1)
MAX_SPARSE_ENTRIES = 200_000_000
MAX_SPARSE_WORK = 10**12  # steps × (states + transitions), some tens of minutes on a CPU


def fits_dense(states: int, terms: int = 1) -> bool:
    return (
        states <= MAX_DENSE_STATES
        and states * terms <= MAX_DENSE_COUNT_STATES
        and states**2 * terms <= max(MAX_DENSE_ENTRIES, 3 * states**2)
    )


def require_dense(states: int, terms: int, task: str) -> None:
    if not fits_dense(states, terms):
        counts = f" with k = {terms - 1:,}" if terms > 1 else ""
        raise ValueError(
            f"{states:,} states{counts} are too many for {task}. The limits are "
            f"{MAX_DENSE_STATES:,} states, states × (k + 1) ≤ {MAX_DENSE_COUNT_STATES:,} and, "
            f"beyond k = 2, states² × (k + 1) ≤ {MAX_DENSE_ENTRIES:,}. "
            "Merge states, or ask about a smaller k."
        )


def require_sparse(states: int, entries: int) -> None:
    if states > MAX_SPARSE_STATES or entries > MAX_SPARSE_ENTRIES:
        raise ValueError(
            f"A chain of {states:,} states and {entries:,} transitions is past the limits of "
            f"{MAX_SPARSE_STATES:,} and {MAX_SPARSE_ENTRIES:,}. Merge states, or solve "
            "independent parts apart."
        )


def require_countable(states: int, terms: int) -> None:
    if states * terms > MAX_SPARSE_COUNT_STATES:
        raise ValueError(
            f"{states:,} states with k = {terms - 1:,} are past the limit of states × (k + 1) ≤ "
            f"{MAX_SPARSE_COUNT_STATES:,}. For so many failures, use the normal approximation "
            "from expected_failures and count_variance."
        )
