"""Refuse, before any work is done, more classes than the memory can hold scores for."""

from csforest.errors import InputError
from csforest.runtime.memory import memory_limit

# Bytes that each row takes for each class, at the least.
_FOR_A_ROW = 32  # four scores, as float64
_FOR_A_BAG = 4  # a calibration row also keeps each bag's score, as float32


def check_memory(n_classes: int, n_calibrating: int, n_bags: int, n_batch: int) -> None:
    """Raise an error if the scores alone would take more memory than there is."""
    for_one_class = _FOR_A_ROW * (n_calibrating + n_batch) + _FOR_A_BAG * n_bags * n_calibrating
    needed = n_classes * for_one_class
    if needed > (limit := memory_limit()):
        raise InputError(
            f"Scoring {n_calibrating:,} labelled rows and {n_batch:,} batch rows for each of "
            f"{n_classes:,} classes needs over {needed / 1e9:,.1f} GB of memory, and there are "
            f"{limit / 1e9:,.1f} GB. Merge classes, leave out the rare ones (--min-class-size), "
            "or give fewer rows."
        )
