"""How many threads to run."""

import joblib


def cores() -> int:
    """The cores that this process may use, by its affinity and its container's CPU quota."""
    return int(joblib.cpu_count())
