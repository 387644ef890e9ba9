"""The few lines that follow a run."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from csforest.cli.terminal import say, show_table
from csforest.insight.groups import CAVEAT, NovelGroups
from csforest.metrics import evaluate
from csforest.prediction import Prediction
from csforest.runtime.text import percent, rate, visible

_MEANING = {
    "single": "single (one class)",
    "multiple": "multiple (several)",
    "novel": "novel (empty set)",
}
_MOST_CLASSES, _MOST_GROUPS = 20, 3


def _show_classes(result: Prediction) -> None:
    shares, drift = result.prevalence(), result.drift()
    verdicts = np.select([drift["absent"], drift["suspect"]], ["absent?", "suspect"], "ok").tolist()
    rows = [
        (
            visible(row.Index, 40),
            percent(row.share),
            f"{percent(row.low)} to {percent(row.high)}",
            v,
        )
        for row, v in zip(shares.itertuples(), [*verdicts, ""], strict=True)
    ]
    largest = np.sort(np.argsort(-shares["share"].to_numpy()[:-1])[:_MOST_CLASSES])
    say()
    header = ["class", "estimated share", "95% interval", "drift"]
    show_table(header, [rows[k] for k in (*largest, -1)])
    if len(verdicts) > _MOST_CLASSES:
        say(f"These are the {_MOST_CLASSES} largest of {len(verdicts):,} classes.")
    say(f"Warning: {note}" if (note := result.drift_note) else "Drift check: no class is suspect.")


def summarise_discoveries(result: Prediction, found: NDArray[np.bool_], fdr: float) -> None:
    """Say what the alert list is worth."""
    proved = result.settings.get("calibration") == "exact" or result.settings["method"] in (
        "CRF",
        "DC",
    )
    basis = "proved" if proved else "observed, not proved; --calibration exact proves it"
    if result.reference_groups is not None:
        basis = "observed, not proved, since rows come in groups"
    claim = f"On average at most {100 * fdr:g}% of such a list are known-class rows"
    say(f"{found.sum():,} discoveries. {claim} ({basis}).")


def summarise_groups(groups: NovelGroups) -> None:
    """Name the largest groups, each with its main trait."""
    say(f"{np.count_nonzero(groups.labels):,} novel rows form {len(groups)} group(s). {CAVEAT}")
    for group in groups.groups[:_MOST_GROUPS]:
        trait = f": {visible(group.traits[0].text, 160)}" if group.traits else ""
        say(f"  group {group.number}, {group.size:,} rows{trait}")


def summarise(result: Prediction, truth: ArrayLike | None = None) -> None:
    """Print counts by status, class shares, the drift check and any error rates."""
    say(f"{len(result):,} rows, {len(result.classes):,} known classes, alpha = {result.alpha:g}")
    counts = result.counts().items()
    show_table(
        ["status", "rows", "share"],
        [(_MEANING[status], f"{n:,}", f"{n / len(result):.1%}") for status, n in counts],
    )
    say(result.promise)
    say(
        f"Up to about {100 * result.alpha:g}% of known-class rows get an empty set too, "
        "so not every novel row is new."
    )
    _show_classes(result)
    if truth is not None:
        if unlabelled := int(pd.isna(truth).sum()):
            say(f"{unlabelled:,} row(s) with no label are left out of the error rates.")
        rates = evaluate(truth, result)
        say(f"Type I error (true class missed): {rate(rates.type_i)}")
        say(
            f"Type II error (a wrong class included): {rate(rates.type_ii)} "
            f"(known classes {rate(rates.type_ii_inlier)}, unseen {rate(rates.type_ii_outlier)})"
        )
