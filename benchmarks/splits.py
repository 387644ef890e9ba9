"""Split real tables in the ways that users' data is split. `field.py` says what each way is."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

TABLES = (
    *("anuran", "avila", "bean", "cardiotocography", "covertype", "fashion_mnist", "gas_drift"),
    *("gesture_phase", "hpc_jobs", "intrusion", "mfeat_factors", "mfeat_zernike", "mnist"),
    *("obesity", "steel_plates", "wall_robot", "weight_lifting", "yeast"),
)
RANDOM_TRIALS = ("ordinary", "rare", "small", "frozen")


class Split(NamedTuple):
    """Frames with a column `label` and perhaps `group`, which are not features."""

    name: str
    train: pd.DataFrame
    batch: pd.DataFrame


def features(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop the label and the group."""
    return frame[frame.columns.difference(["label", "group"], sort=False)]


def random_split(name: str, table: pd.DataFrame, trial: str, seed: int) -> Split:
    """Take up to 9 sizeable classes, hide a third of them, and shift the shares of the rest."""
    rng, table = np.random.default_rng(seed), table[~features(table).duplicated()]
    labels, sizes = table["label"].to_numpy(str), table["label"].value_counts().sort_index()
    sizeable = sizes.index[sizes >= min(150, sizes.nlargest(3).min())].to_numpy(str)
    classes = rng.permutation(sizeable)[:9]
    n_hidden, train, known = max(len(classes) // 3, 1), [], []
    for label in classes[n_hidden:]:
        rows = rng.permutation(np.flatnonzero(labels == label))
        n_train = min(len(rows) // 2, 300)
        n_batch = 1500
        if trial != "rare":
            n_batch = int(min(len(rows) - n_train, 300) * rng.uniform(0.3, 1))
        train.extend(rows[:n_train])
        known.extend(rows[n_train : n_train + n_batch])
    new = rng.permutation(np.flatnonzero(np.isin(labels, classes[:n_hidden])))
    if trial == "small":
        batch = [*rng.permutation(known)[:40], *new[:10]]
    else:
        batch = [*known, *new[: max(len(known) // 200, 10) if trial == "rare" else len(known) // 3]]
    return Split(name, table.iloc[train], table.iloc[rng.permutation(batch)])


def _by_subject(table: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Train on two thirds of the subjects of each class, and of those with several."""
    rng, table = np.random.default_rng(0), table.sample(min(len(table), 5000), random_state=0)
    labels = table.groupby("group")["label"]
    kinds, chosen = labels.first().where(labels.nunique() == 1, "mix"), []
    for _, subjects in kinds.groupby(kinds):
        chosen.extend(rng.permutation(subjects.index)[: (2 * len(subjects) + 1) // 3])
    in_train = table["group"].isin(chosen)
    return table[in_train], table[~in_train]


def _hiding(name: str, train: pd.DataFrame, batch: pd.DataFrame, rank: int | None = -1) -> Split:
    """Train on the classes of 35 rows or more, less the one of that `rank` in size."""
    sizes, in_batch = train["label"].value_counts(), batch["label"].value_counts()
    kept = sizes.index[sizes >= 35]
    if rank is not None:
        kept = kept.drop(kept[in_batch.reindex(kept) >= 15][rank])
    return Split(name, train[train["label"].isin(kept)], batch)


@dataclass(frozen=True)
class Data:
    """The folder of data sets."""

    folder: Path

    def table(self, name: str) -> pd.DataFrame:
        """Read a data set, with its classes as text in the column `label`."""
        if name == "bean":
            frame = pd.read_csv(self.folder / "dry_bean.csv.gz").rename(columns={"Class": "label"})
        elif name == "cardiotocography":
            frame = pd.read_csv(self.folder / f"{name}.csv").dropna()
            frame = frame.drop(columns="NSP").rename(columns={"CLASS": "label"})
        elif name == "intrusion":
            frame = pd.concat(self._intrusions("train.csv", "batch.csv"))
        elif (path := self.folder / f"{name}.npz").exists():
            with np.load(path) as arrays:
                frame = pd.DataFrame(arrays["X"]).add_prefix("x").assign(label=arrays["y"])
        else:
            frame = pd.read_parquet(self.folder / "tables" / f"{name}.parquet")
        return frame.astype({"label": str}).reset_index(drop=True)

    def _intrusions(self, *endings: str) -> list[pd.DataFrame]:
        return [pd.read_csv(self.folder / f"intrusion_{ending}") for ending in endings]

    def _sites(self, name: str, *sites: str) -> list[pd.DataFrame]:
        by_site = self.table(name).groupby("group")
        return [by_site.get_group(site).drop(columns="group") for site in sites]

    def _tails(self) -> Iterator[Split]:
        for name in ("yeast", "isolet", "anuran", "cardiotocography"):
            table = self.table(name)
            share = 0.6 if len(table) < 2000 else 0.25
            in_train = np.random.default_rng(0).random(len(table)) < share
            hidden, rest = table["label"].value_counts().index[2], table[~in_train]
            train = table[in_train & (table["label"] != hidden)]
            yield Split(name, train, rest.sample(min(len(rest), 3000), random_state=0))
        table = self.table("clinc150_embeddings")
        lot, new = np.random.default_rng(0).random(len(table)), table["label"] == "oos"
        yield Split("clinc150", table[~new & (lot < 0.66)], table[new | (lot > 0.8)])

    def _later(self) -> Iterator[Split]:
        def thinned(frames: list[pd.DataFrame]) -> list[pd.DataFrame]:
            return [frame.sample(3000, random_state=0) for frame in frames]

        for name in ("anuran", "mice_protein", "weight_lifting"):
            yield _hiding(name, *_by_subject(self.table(name)))
        gas, blood, robot = map(self.table, ("gas_drift", "pbmc", "wall_robot"))
        period, chemistry = gas["group"].str.extract(r"(\d+)")[0].astype(int), blood["group"]
        yield _hiding("gas 3", gas[period < 3], gas[period == 3])
        yield _hiding("gas 6", gas[period < 6].sample(2500, random_state=0), gas[period == 6])
        yield _hiding("pancreas", *self._sites("pancreas", "xin", "wang"), rank=None)
        yield _hiding("pbmc", blood[chemistry != "5p"], blood[chemistry == "5p"], rank=2)
        yield _hiding("flow", *thinned(self._sites("flow", "W2_1", "FTV_1")))
        files = self._intrusions("train.csv", "drifted.csv.gz")
        yield _hiding("intrusion", *thinned(files), rank=None)
        yield _hiding("wall_robot", robot[:2700], robot[2700:])

    def splits(self, trial: str, seeds: range = range(2)) -> Iterator[Split]:
        """Yield the splits of a trial. Only the random ones depend on `seeds`."""
        if trial in RANDOM_TRIALS:
            for name in TABLES:
                table = self.table(name)
                yield from (random_split(name, table, trial, seed) for seed in seeds)
        elif trial == "tail":
            yield from self._tails()
        else:
            yield from (s for s in self._later() if trial != "grouped" or "group" in s.train)
