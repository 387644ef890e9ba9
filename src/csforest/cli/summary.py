"""The few lines that follow a run."""

import pandas as pd
from numpy.typing import ArrayLike

from csforest.cli.terminal import rate, say, show_table
from csforest.metrics import evaluate
from csforest.prediction import Prediction

_MEANING = {
    "single": "single (one class)",
    "multiple": "multiple (several)",
    "novel": "novel (empty set)",
}


def summarise(result: Prediction, truth: ArrayLike | None = None) -> None:
    """Print the counts by status and, given true labels, the error rates."""
    say(f"{len(result):,} rows, {len(result.classes):,} known classes, alpha = {result.alpha:g}")
    counts = result.counts().items()
    show_table(
        ["status", "rows", "share"],
        [(_MEANING[status], f"{n:,}", f"{n / len(result):.1%}") for status, n in counts],
    )
    say(
        f"Up to about {100 * result.alpha:g}% of known-class rows get an empty set too, "
        "so not every novel row is new."
    )
    if truth is not None:
        if unlabelled := int(pd.isna(truth).sum()):
            say(f"{unlabelled:,} row(s) with no label are left out of the error rates.")
        rates = evaluate(truth, result)
        say(f"Type I error (true class missed): {rate(rates.type_i)}")
        say(
            f"Type II error (a wrong class included): {rate(rates.type_ii)} "
            f"(known classes {rate(rates.type_ii_inlier)}, unseen {rate(rates.type_ii_outlier)})"
        )
