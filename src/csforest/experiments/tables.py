"""Means and spreads of rates, as text."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from csforest.experiments.paper import reported
from csforest.experiments.runs import Results
from csforest.metrics import HEADINGS, Rates, evaluate


def _written(mean: float, sd: float | None) -> str:
    if np.isnan(mean):
        return "-"
    centre = f"{mean:.4f}" if 0 < mean < 0.001 else f"{mean:.3f}"
    return centre if sd is None else f"{centre} ± {sd:.3f}"


def summarised(repeats: Sequence[Rates], measures: Sequence[str]) -> dict[str, str]:
    """Return "mean ± sd" of each measure, under its heading."""
    frame = pd.DataFrame(repeats)
    return {
        HEADINGS[name]: _written(frame[name].mean(), frame[name].std() if len(frame) > 1 else None)
        for name in measures
    }


def beside_the_paper(experiment: str, results: Results, measures: Sequence[str]) -> pd.DataFrame:
    """Return one row for each line, with the paper's figures where it has any."""
    rows = []
    for line, runs in results.items():
        row = {"data": line.data, "setting": line.setting}
        row |= {"train, batch": f"{line.n_train}, {line.n_batch}", "method": line.method}
        row |= {"repeats": str(len(runs))} | summarised([evaluate(*run) for run in runs], measures)
        theirs = reported(experiment, line.data, line.setting, line.method)
        rows.append(row | {f"paper: {HEADINGS[m]}": _written(*theirs[m]) for m in theirs})
    table = pd.DataFrame(rows).fillna("-")
    return table.drop(columns=[c for c in ("setting", "train, batch") if table[c].nunique() == 1])


def markdown(table: pd.DataFrame) -> str:
    """Write a table of our own text as Markdown."""
    lines = [table.columns, ["---"] * table.shape[1], *table.to_numpy()]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)
