"""Sum a workspace up over time: its batches, classes and groups, and the promise in force."""

import math
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from csforest.conformal.pools import DEFAULT_ALPHA, ENOUGH_ROWS, rows_needed
from csforest.diagnostics.count import FEWEST_IN_A_GROUP
from csforest.errors import listing
from csforest.workspace.actions import Renames, unspelt
from csforest.workspace.labels import JUNK, RANDOM
from csforest.workspace.settings import Setup
from csforest.workspace.state import Period, State
from csforest.workspace.training import SPREAD, Ledger
from csforest.workspace.windows import GIVEN

_ERRORS = 2  # standard ones, by which a group must have grown or shrunk


def checked_rows(period: Period, renames: Renames) -> tuple[int, int]:
    """Count the random rows that were accepted on delivery, and those that proved wrong."""
    scoring, sample = period.delivered, period.labels.sample
    if not len(sample):
        return 0, 0
    today = np.array(
        [renames.latest(text, scoring.revision) for text in scoring.summary["names"]], object
    )
    rows = scoring.table.iloc[sample]
    is_wrong = (
        today[scoring.arrays["guesses"][sample]]
        != period.labels.table["label"].loc[sample].to_numpy()
    )
    return int(rows["accepted"].sum()), int((is_wrong & rows["accepted"].to_numpy()).sum())


def class_shares(period: Period, renames: Renames) -> dict[Any, float]:
    """Return each class's estimated share of a batch, under today's names."""
    shares: dict[Any, float] = {}
    for own in period.latest.summary["classes"]:
        name = unspelt(renames.latest(own["name"], period.latest.revision))
        shares[name] = shares.get(name, 0) + own["share"]
    return shares


def batch_lines(state: State) -> list[dict[str, Any]]:
    """Describe each batch. All but its labels and its classes' shares is as it was delivered."""
    lines = []
    for period in state.periods:
        entry, summary = period.entry, period.delivered.summary
        n_checked, n_wrong = checked_rows(period, state.renames)
        groups = (own for own in period.delivered.groups if own.likely_new)
        lines.append(
            {
                "batch": entry.name,
                "added": entry.time,
                "rows": entry.n_rows,
                "verdict": summary["verdict"],
                "reliable": summary["reliable"],
                "flagged": summary["counts"]["novel"] / entry.n_rows,
                "novel_count": summary["novel_count"],
                "accepted": summary["accepted"],
                "labelled": len(period.labels.table),
                "checked": n_checked,
                "error": n_wrong / n_checked if n_checked else math.nan,
                "classes": class_shares(period, state.renames),
                "groups": {own.number: own.size / entry.n_rows for own in groups},
            }
        )
    return lines


def history_table(state: State) -> pd.DataFrame:
    """Put those lines in a table, with a column for each class and for each group."""
    lines = batch_lines(state)
    for line in lines:
        line |= {f"share_{name}": share for name, share in line.pop("classes").items()}
        line |= {f"group_{number}": share for number, share in line.pop("groups").items()}
    table = pd.DataFrame(lines or {"batch": []}).set_index("batch")
    shares = [name for name in table if name.startswith("share_")]
    groups = [name for name in table if name.startswith("group_")]
    return pd.concat(
        [table.drop(columns=shares + groups), table[shares], table[groups].fillna(0)], axis=1
    )


def _trend(sizes: list[int], totals: list[int]) -> str:
    """Compare a group's share of the last batch with its share of those since it was first seen."""
    if not sizes[-1]:
        return "gone"
    if len(sizes) == 1:
        return "new"
    n_rows, part = sum(sizes), totals[-1] / sum(totals)
    excess = (sizes[-1] - n_rows * part) / math.sqrt(n_rows * part * (1 - part))
    return "steady" if abs(excess) < _ERRORS else "growing" if excess > 0 else "shrinking"


def groups_table(state: State, dismissed: list[int]) -> pd.DataFrame:
    """Describe each group that was ever likely new."""
    seen: dict[int, dict[int, Any]] = {}
    named: dict[int, Counter[str]] = {}
    for place, period in enumerate(state.periods):
        labels = period.labels.table["label"]
        for scoring in (period.latest, period.delivered):
            for group in scoring.groups:
                seen.setdefault(group.number, {})[place] = group
            if len(labels) and scoring.groups:
                pairs = zip(scoring.numbers[labels.index].tolist(), labels.tolist(), strict=True)
                for (number, label), n_rows in Counter(pairs).items():
                    named.setdefault(number, Counter())[label] += n_rows
    lines = {}
    for number, groups in sorted(seen.items()):
        if not any(own.likely_new for own in groups.values()):
            continue
        since = state.periods[min(groups) :]
        sizes = [
            groups[at].size if at in groups else 0 for at in range(min(groups), len(state.periods))
        ]
        labels = [text for text, _ in named.get(number, Counter()).most_common() if text != JUNK]
        trend = _trend(sizes, [own.entry.n_rows for own in since])
        lines[number] = {
            "name": groups[max(groups)].name,
            "first_seen": since[0].entry.name,
            "last_seen": state.periods[max(groups)].entry.name,
            "rows": sum(sizes),
            "sizes": sizes,
            "trend": "learned" if trend == "gone" and labels else trend,
            "labels": list(map(unspelt, labels)),
            "dismissed": number in dismissed,
        }
    columns = ["name", "first_seen", "last_seen", "rows", "sizes", "trend", "labels", "dismissed"]
    return pd.DataFrame(list(lines.values()), pd.Index(list(lines), name="number"), columns)


def classes_table(setup: Setup, state: State) -> pd.DataFrame:
    """Describe each name, as it stands for the next batch."""
    coverage = setup.stored["parameters"]["coverage"]
    enough = ENOUGH_ROWS if coverage == "pooled" else rows_needed(DEFAULT_ALPHA)  # for a threshold
    ledger = Ledger.of(setup, state, len(state.periods))
    lines = ledger.lines[ledger.lines["label"] != JUNK]
    shares = class_shares(state.periods[-1], state.renames) if state.periods else {}
    is_last = (ledger.lines["place"] == ledger.sampled) & (ledger.lines["how"] == RANDOM)
    sample, found = ledger.lines["label"][is_last], {}
    for text, own in lines.groupby("label", sort=False):
        name, n_calibrating = unspelt(text), int(own["calibrates"].sum())
        start = ledger.windows.span(text, len(state.periods))[0]
        threshold = "own" if n_calibrating >= enough and coverage != "overall" else "shared"
        if not n_calibrating or own["waits"].any():
            threshold = "borrowed"
        if len(own) < FEWEST_IN_A_GROUP and (own["place"] != GIVEN).all():
            threshold = "none"
        lacking = max(enough - n_calibrating, 0) * (coverage != "overall")
        # One row in two that `to_label` offers is a random one.
        share = shares.get(name) or ((sample == text).sum() + 1) / (len(sample) + 2)
        needed = 2 * lacking / share if shares.get(name) or len(sample) or not lacking else math.nan
        found[name] = {
            "labelled": int((own["how"] != SPREAD).sum()),
            "calibrating": n_calibrating,
            "threshold": threshold,
            "labels_needed": np.ceil(needed),
            "drifted_in": None if start == GIVEN else state.periods[start].entry.name,
        }
    index = pd.Index(list(found), name="class", dtype=object, tupleize_cols=False)
    return pd.DataFrame(list(found.values()), index)


def promise_in_force(classes: pd.DataFrame, alpha: float, state: State) -> str:
    """Say what the next result will promise, and how many labels would strengthen that."""
    level = f"About {100 * (1 - alpha):g}%"
    own, shared, borrowed, unlearned = (
        classes[classes["threshold"] == kind] for kind in ("own", "shared", "borrowed", "none")
    )
    parts = []
    if len(own):
        some = "each of " * (len(own) > 1) + listing(own.index, 5)
        whom = "each class" if len(own) == len(classes) else some
        parts.append(f"{level} of the rows of {whom} get their class, unless that class drifts.")
    if len(shared):
        parts.append(
            f"{listing(shared.index, 5)} {'share' if len(shared) > 1 else 'shares'} a threshold, "
            "so such rows are covered only on average."
        )
    if len(borrowed):
        parts.append(
            f"Nothing is promised yet for {listing(borrowed.index, 5)}: too few random rows."
        )
    lacking = pd.concat([shared["labels_needed"], borrowed["labels_needed"]])
    if len(needed := lacking[lacking > 0]):
        name = str(needed.index[needed.argmin()])
        parts.append(
            f"About {needed.min():,.0f} more labels would give {name!r} a threshold of its own."
        )
    elif len(own):
        parts.append(_on_steadiness(own))
    if len(unlearned):
        parts.append(f"{listing(unlearned.index, 5)} will be learned at {FEWEST_IN_A_GROUP} rows.")
    if n_skipped := sum(len(period.labels.skipped) for period in state.periods):
        parts.append(f"Random rows that were skipped put this in doubt: {n_skipped:,} of them.")
    return " ".join(parts)


def _on_steadiness(own: pd.DataFrame) -> str:
    name, n_rows = own.index[own["calibrating"].argmin()], own["calibrating"].min()
    return (
        f"The least steady threshold is that of {str(name)!r}: it rests on {n_rows:,} rows, and "
        f"{3 * n_rows:,} more would halve its noise."
    )
