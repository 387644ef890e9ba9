"""Measure a workspace over batch after batch.

Usage: python benchmarks/periods.py DATA_FOLDER [labelled|rare|calm|drift|time]... [--trees N]

labelled  six batches with 40 labels each, while new classes grow; beside a plain classifier
rare      five rows of a new class in each batch: how soon are they a likely-new group?
calm      twelve batches with nothing new: is any group likely new?
drift     the gas sensors' real periods, with 60 labels each
time      adding the 5th and the 50th batch of 5,000 rows, and recording a label
"""

import argparse
import tempfile
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from splits import TABLES, Data, features, random_split

from csforest import CSForest, Workspace
from csforest.conformal.selection import CheckedGuesses, ErrorCurve
from csforest.embedding.encoders import embedder_of
from csforest.runtime.arrays import unit_length
from csforest.workspace.batch import Batch

ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
GROWING = "anuran avila bean covertype gas_drift intrusion mnist weight_lifting"
N_LABELS, MAX_ERROR = 40, 0.05
OPTIONS = argparse.Namespace(trees=3000, seed=1)


def new_model(train: pd.DataFrame) -> CSForest:
    """Return the default model, with MiniLM for any text."""
    return CSForest(OPTIONS.trees, encoder=ENCODER if "text" in train else None, random_state=0)


def added(train: pd.DataFrame, batches: Sequence[pd.DataFrame]) -> Iterator[Batch]:
    """Add the batches to a new workspace, one by one."""
    with tempfile.TemporaryDirectory() as folder:
        space = Workspace.create(folder, features(train), train["label"], new_model(train))
        yield from (space.add(features(rows)) for rows in batches)


def growing(table: pd.DataFrame) -> tuple[pd.DataFrame, list[pd.DataFrame]]:
    """Hide a third of the classes. Each enters with 5 rows, and doubles until it has 30."""
    rng, table = np.random.default_rng(OPTIONS.seed), table[~features(table).duplicated()]
    sizes = table["label"].value_counts()
    classes = rng.permutation(
        sorted(sizes.index[:36] if len(sizes) > 30 else sizes.index[sizes >= 450][:12])
    )
    hidden, known = np.split(classes, [max(len(classes) // 3, 1)])
    shuffled = table.iloc[rng.permutation(len(table))]
    left = {name: shuffled[shuffled["label"] == name] for name in classes}

    def draw(counts: dict[str, int]) -> pd.DataFrame:
        rows = pd.concat([left[name][:n] for name, n in counts.items()])
        left.update({name: left[name][n:] for name, n in counts.items()})
        return rows.iloc[rng.permutation(len(rows))]

    train, batches = draw(dict.fromkeys(known, 40 if len(known) > 9 else 100)), []
    for period in range(6):
        ages = {name: period - at % 3 for at, name in enumerate(hidden) if period >= at % 3}
        counts = {name: min(5 * 2**age, 30, 120 // len(hidden)) for name, age in ages.items()}
        room = [min(len(left[name]) / (6 - period), 500 / len(known)) for name in known]
        weights = rng.lognormal(0, 0.4, len(known)) * room
        sizes = rng.multinomial(500 - sum(counts.values()), weights / weights.sum())
        batches.append(draw(counts | dict(zip(known, sizes, strict=True))))
    return train, batches


def judged(
    guesses: np.ndarray, accepted: np.ndarray, truth: pd.Series, known: pd.Series
) -> dict[str, float]:
    """Return the rates of some rows that have no label."""
    is_right = pd.Series(guesses == truth.to_numpy(str))
    by_class = is_right.groupby(truth.to_numpy(str)).mean()
    return {
        "accepted": accepted.mean(),
        "error": (accepted & ~is_right).sum() / max(accepted.sum(), 1),
        "right": is_right.mean(),
        "new": by_class[~by_class.index.isin(known)].mean(),
    }


def by_workspace(train: pd.DataFrame, batches: list[pd.DataFrame]) -> Iterator[dict[str, float]]:
    """Label what the workspace asks for."""
    for batch, rows in zip(added(train, batches), batches, strict=True):
        asked = batch.to_label(N_LABELS)
        batch.label(asked, rows["label"].iloc[asked])
        rest = np.setdiff1d(np.arange(len(rows)), asked)
        decided, truth = batch.decide(MAX_ERROR).iloc[rest], rows["label"].iloc[rest]
        own = truth.to_numpy(str)[:, None] == batch.result.classes.astype(str)
        rates = judged(
            decided["best_guess"].to_numpy(str),
            decided["accepted"].to_numpy(),
            truth,
            train["label"],
        )
        yield rates | {"missed": 1 - batch.result.sets[rest][own].mean()}


def by_plain_classifier(
    train: pd.DataFrame, batches: list[pd.DataFrame]
) -> Iterator[dict[str, float]]:
    """Label random rows and the least certain, half each. The random ones check the guesses."""
    everything, rng = pd.concat([train, *batches]), np.random.default_rng(0)
    if "text" in train:
        X = unit_length(embedder_of(ENCODER)("text", everything["text"].tolist()).matrix)
        model = LogisticRegression(C=10, class_weight="balanced", max_iter=500)
    else:
        X = pd.get_dummies(features(everything)).to_numpy(float)
        model = RandomForestClassifier(300, n_jobs=-1, random_state=0)
    y, ends = everything["label"].to_numpy(str), np.cumsum([len(train), *map(len, batches)])
    labelled, confidence, is_wrong = np.arange(ends[0]), [], []
    model.fit(X[labelled], y[labelled])
    for start, end in zip(ends, ends[1:], strict=False):  # noqa: RUF007
        rows = rng.permutation(np.arange(start, end))
        chances, half = model.predict_proba(X[rows]), N_LABELS // 2
        confidence += chances[:half].max(axis=1).tolist()
        is_wrong += (model.classes_[chances[:half].argmax(axis=1)] != y[rows[:half]]).tolist()
        rows[half:] = rows[half:][np.argsort(chances[half:].max(axis=1))]
        labelled, rest = np.append(labelled, rows[:N_LABELS]), rows[N_LABELS:]
        chances = model.fit(X[labelled], y[labelled]).predict_proba(X[rest])
        ones = np.ones(len(confidence))
        checked = CheckedGuesses(np.array(confidence), np.array(is_wrong), ones, ones, ones)
        accepted = chances.max(axis=1) >= ErrorCurve.of(checked, chances.max(axis=1)).limit(
            MAX_ERROR
        )
        yield judged(
            model.classes_[chances.argmax(axis=1)], accepted, pd.Series(y[rest]), train["label"]
        )


def labelled(data: Data) -> None:
    """Print the means over the periods, and then over the data sets."""
    texts = (
        pd.read_parquet(data.folder / "text" / f"{name}.parquet")
        for name in ("banking77", "stackoverflow")
    )
    kinds = {
        "tables": map(data.table, GROWING.split()),
        "texts": (own[["text", "label"]] for own in texts),
    }
    for kind, tables in kinds.items():
        cases = list(map(growing, tables))
        for method in (by_workspace, by_plain_classifier):
            means = pd.DataFrame([pd.DataFrame(method(*case)).mean() for case in cases]).mean()
            print(kind, method.__name__, means.round(3).to_dict(), flush=True)


def _rest(
    data: Data, name: str, n_batches: int
) -> tuple[pd.DataFrame, list[pd.DataFrame], pd.DataFrame]:
    """Return a split's training rows, batches of up to 1,000 known rows, and a hidden class."""
    table = data.table(name)
    table = table[~features(table).duplicated()].sample(frac=1, random_state=OPTIONS.seed)
    _, train, batch = random_split(name, table, "ordinary", OPTIONS.seed)
    known = table[table["label"].isin(train["label"]) & ~table.index.isin(train.index)]
    hidden = batch["label"][~batch["label"].isin(train["label"])].mode()[0]
    size = min(len(known) // n_batches, 1000)
    batches = [known[at * size : (at + 1) * size] for at in range(n_batches)]
    return train, batches, table[table["label"] == hidden]


def rare(data: Data) -> None:
    """Print the first batch in which half of a likely-new group is of the new class."""
    first = {}
    for name in TABLES:
        train, known, new = _rest(data, name, 6)
        batches = [pd.concat([new[5 * at : 5 * at + 5], own]) for at, own in enumerate(known)]
        for at, batch in enumerate(added(train, batches), start=1):
            groups = batch.novel_groups()
            members = (
                np.flatnonzero(groups.labels == own.number)
                for own in groups.groups
                if own.likely_new
            )
            if any(np.mean(rows < 5) >= 0.5 for rows in members):
                first[name] = at
                break
    print(f"found within six batches in {len(first)} of {len(TABLES)} tables: {first}", flush=True)


def calm(data: Data) -> None:
    """Name the tables in which any batch has a group that is likely new."""
    alarms = {}
    for name in TABLES:
        train, batches, _ = _rest(data, name, 12)
        groups = [own for batch in added(train, batches) for own in batch.novel_groups().groups]
        if likely := [(own.found, round(own.expected)) for own in groups if own.likely_new]:
            alarms[name] = likely
    print(f"a likely-new group in {len(alarms)} of {len(TABLES)} runs: {alarms}", flush=True)


def drift(data: Data) -> None:
    """Print each period's misses before and after its labels, and whether the loss was told."""
    periods = data.table("gas_drift").groupby("group")
    train, *batches = (
        periods.get_group(name) for name in sorted(periods.groups, key=lambda own: int(own[5:]))
    )
    lines = []
    for batch, rows in zip(added(train, batches), batches, strict=True):
        before, asked = batch.result, batch.to_label(60)
        batch.label(asked, rows["label"].iloc[asked])
        own = rows["label"].to_numpy(str)[:, None] == before.classes.astype(str)
        own[asked] = False
        after = batch.result
        lines.append(
            {
                "missed before": 1 - before.sets[own].mean(),
                "told": any(found.severity != "note" for found in before.all_findings()),
                "missed after": 1 - after.sets[own].mean(),
                "set size": after.sets.sum(axis=1).mean(),
            }
        )
    print(table := pd.DataFrame(lines).round(3), table.mean().round(3), sep="\n", flush=True)


def timed(data: Data) -> None:
    """Each batch gets 40 labels. The rows are beans, drawn anew with a little noise."""
    rng, table = np.random.default_rng(0), data.table("bean")
    spread = features(table).std().to_numpy()

    def draw(n_rows: int) -> pd.DataFrame:
        rows = table.sample(n_rows, random_state=rng, ignore_index=True)
        return (features(rows) + 0.05 * spread * rng.normal(size=(n_rows, len(spread)))).assign(
            label=rows["label"]
        )

    train, batches = draw(3000), [draw(5000) for _ in range(50)]
    model, plain = new_model(train).fit(features(train), train["label"]), []
    for rows in batches[:3]:
        start = time.perf_counter()
        model.novel_groups(features(rows), model.predict_batch(features(rows)))
        plain.append(time.perf_counter() - start)
    adding, labelling, start = [], [], time.perf_counter()
    for batch, rows in zip(added(train, batches), batches, strict=True):
        adding.append(time.perf_counter() - start)
        for row in batch.to_label(N_LABELS):
            start = time.perf_counter()
            batch.label(row, rows["label"].iloc[row])
            labelling.append(time.perf_counter() - start)
        start = time.perf_counter()
    fifth, last = np.median(adding[3:6]), np.median(adding[-3:])
    one_label = 1000 * np.median(labelling[-N_LABELS:])
    print(f"the 5th batch over predict ({min(plain):.1f} s): {fifth / min(plain):.2f}")
    print(f"the 50th over the 5th: {last / fifth:.2f}; one label: {one_label:.0f} ms")


if __name__ == "__main__":
    parts = {"labelled": labelled, "rare": rare, "calm": calm, "drift": drift, "time": timed}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--trees", type=int, default=OPTIONS.trees)
    parser.parse_args(namespace=OPTIONS)
    warnings.simplefilter("ignore")
    for part in OPTIONS.parts:
        parts[part](Data(OPTIONS.folder))
