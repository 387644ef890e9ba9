"""Mix the bits of a row's values into one key. Model files hold such keys."""

import numpy as np

from csforest.runtime.arrays import Indices, Keys
from csforest.runtime.jit import kernel, step


@step
def scrambled(bits: np.uint64) -> np.uint64:
    """Apply SplitMix64's last step, which sends only 0 to 0."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@kernel
def add_columns(keys: Keys, columns: Indices, rows: Indices, bits: Keys) -> None:
    """Add some `rows`' values to their keys. `bits` has a row for each of the `columns`."""
    for place, column in enumerate(columns):
        salt = scrambled(np.uint64(column + 1)) | np.uint64(1)
        for at, row in enumerate(rows):
            keys[np.uint64(row)] += scrambled(scrambled(bits[place, at]) * salt)
