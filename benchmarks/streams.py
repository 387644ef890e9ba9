"""Measure the watch on a stream: its false alarms, and how soon it notices new rows.

Usage: python benchmarks/streams.py DATA_FOLDER

Each of 20 models is frozen on its own training rows and a reference batch of known classes. Ten
streams of 20,000 rows are drawn for it, with replacement, from rows that it has not seen. Then a
fifth of each stream, from a random row on, is replaced by rows of classes that it was never shown:
once by any of those, and once by those that the model flags.
"""

import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from splits import Data, features

from csforest import CSForest, FrozenCSForest, Prediction

MODELS, STREAMS, ROWS, OF_A_CLASS, REFERENCE = 20, 10, 20_000, 200, 1_000
HIDDEN = {"intrusion": ["satan", "back", "teardrop"], "bean": ["BOMBAY", "CALI"]}


def warned_at(frozen: FrozenCSForest, scored: Prediction, rows: np.ndarray) -> int | None:
    """Watch some of the rows that were scored. A frozen model scores each on its own."""
    watch = frozen.watch()
    watch.update(replace(scored, p_values=scored.p_values[rows]))
    return watch.warned_at


def measure(data: Data, name: str) -> None:
    """Print one table's figures."""
    table, rng, n_false, delays = data.table(name), np.random.default_rng(0), 0, ([], [])
    is_new, sizes = (
        table["label"].isin(HIDDEN[name]),
        table["label"].map(table["label"].value_counts()),
    )
    for seed in range(MODELS):
        known = table[~is_new & (sizes >= 2 * OF_A_CLASS)].sample(frac=1, random_state=seed)
        train = known.groupby("label").head(OF_A_CLASS)
        rest = known.drop(train.index)
        model = CSForest(500, random_state=seed).fit(features(train), train["label"])
        frozen = model.freeze(features(rest[:REFERENCE]))
        fresh = rest.index[REFERENCE:][:3_000]
        scored = frozen.predict_batch(features(table.loc[[*fresh, *table.index[is_new][:1_000]]]))
        for _ in range(STREAMS):
            rows, start = rng.integers(len(fresh), size=ROWS), rng.integers(ROWS - 2_000)
            if warned_at(frozen, scored, rows):
                n_false += 1
                continue
            changed = start + np.flatnonzero(rng.random(ROWS - start) < 0.2)
            new = np.arange(len(fresh), len(scored))
            for found, choices in zip(delays, (new, new[scored.is_novel[new]]), strict=True):
                rows[changed] = rng.choice(choices, len(changed))
                found.append((warned_at(frozen, scored, rows) or np.inf) - start)
    print(f"{name}: {n_false} of {MODELS * STREAMS} calm streams warn")
    for which, found in zip(("any new rows", "flagged ones"), map(np.array, delays), strict=True):
        late = f"median delay {np.median(found):.0f}, longest {found.max():.0f}"
        print(f"  {which}: {late}, {(found <= 300).mean():.0%} within 300", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for table_name in HIDDEN:
        measure(Data(Path(sys.argv[1])), table_name)
