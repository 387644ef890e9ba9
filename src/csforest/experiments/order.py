"""Split labelled rows by a time or by sites, and notice when random halves would flatter."""

import shlex
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from csforest.errors import InputError, listing
from csforest.experiments.protocols import Dataset
from csforest.findings import Finding, FindingKind
from csforest.runtime.arrays import Mask

_MOST_FOLDS = 5
_FEWEST_ROWS, _MOST_COLUMNS = 50, 200
_NEARLY_ALL, _ALIKE = 0.95, 0.5

TIME_ORDER = FindingKind("time_order")


class Splits(NamedTuple):
    """The rows to test on, for each run in turn."""

    tested: Sequence[Mask]
    description: str


def splits_by(values: pd.Series, name: str) -> Splits:
    """Test on the later half of numbers or times, and on each site in turn of anything else."""
    if values.isna().any():
        raise InputError(f"--split-by: {name!r} is blank in some labelled rows. Fill it in.")
    if values.nunique() < 2:
        raise InputError(f"--split-by: {name!r} has only one value. Choose another column.")
    if not isinstance(values.dtype, pd.CategoricalDtype):
        sizes = values.value_counts().sort_index().cumsum()
        last = sizes.index[np.abs(sizes.to_numpy()[:-1] - len(values) / 2).argmin()]
        later = (values > last).to_numpy(bool)
        text = (
            f"Trained on the {(~later).sum():,} rows in which {name!r} is at most {last}, and "
            f"tested on the {later.sum():,} later ones."
        )
        hint = f" If these numbers name sites, add --text {name}." * (len(sizes) <= 4 * _MOST_FOLDS)
        return Splits([later], text + hint * (values.dtype.kind != "M"))
    sites = values.value_counts().loc[lambda sizes: sizes > 0].index
    folds = [sites[at::_MOST_FOLDS] for at in range(min(len(sites), _MOST_FOLDS))]
    which = "each value" if len(sites) <= _MOST_FOLDS else "a fifth of the values"
    text = f"Tested on {which} of {name!r} in turn ({listing(sites, 5)}), and trained on the rest."
    return Splits([values.isin(fold).to_numpy() for fold in folds], text)


def _follow_one_another(data: Dataset) -> bool:
    """Say whether, in most columns, a row is much like the one before it in its class."""
    if not isinstance(data.X, pd.DataFrame):
        return False
    numbers = data.X.select_dtypes("number").iloc[:, :_MOST_COLUMNS].astype(float)
    ranks = numbers.reset_index(drop=True).groupby(pd.factorize(data.y)[0]).rank(pct=True)
    ranks = ranks.loc[:, numbers.nunique().to_numpy() > 2]
    steps = ranks.groupby(pd.factorize(data.y)[0]).diff().pow(2).mean()
    alike = 1 - steps / (2 * ranks.var())  # the serial correlation
    return bool((alike > _ALIKE).sum() >= max(len(alike) / 2, 2))


def on_order(data: Dataset, times: dict[str, Any]) -> Iterator[Finding]:
    """Advise a split by time, if the rows are plainly in its order. `times` are no features."""
    if len(data.y) < _FEWEST_ROWS:
        return
    steps = {name: pd.Series(own).rank().diff().dropna() for name, own in times.items()}
    ordered = [
        n
        for n, own in steps.items()
        if max((own >= 0).mean(), (own <= 0).mean()) > _NEARLY_ALL and own.any()
    ]
    if not ordered and not _follow_one_another(data):
        return
    sign = f"are in the order of {ordered[0]!r}" if ordered else "are much like their neighbours"
    yield TIME_ORDER(
        "warning",
        f"The rows {sign}, so they seem to be a record over time. Random halves then share every "
        "period, and these figures may be far better than those of a later batch.",
        f"Add --split-by {shlex.quote(ordered[0]) if ordered else 'row'} to train on the earlier "
        "rows and test on the later ones.",
    )
