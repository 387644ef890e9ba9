"""Dates and times, which are numbers with their own way of being read and written."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from csforest.data.kinds.base import CONVERT_BOTH, Column, mismatch
from csforest.data.kinds.numbers import Numbers
from csforest.runtime.arrays import Indices

_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}


class Times(Numbers):
    """Nanoseconds since 1970. A length of time is a plain number of nanoseconds."""

    kind = "time"

    @classmethod
    def recognise(cls, series: pd.Series, content: str, name: object) -> Column | None:
        if not content.startswith(("date", "timedelta")):
            return None
        if series.dtype.kind not in "mM":
            values = series.to_numpy(dtype=object)
            if content == "date":  # pandas 2 would refuse years that nanoseconds cannot reach
                values = np.where(pd.isna(values), np.array(None), values).astype("M8[us]")
            series = pd.Series(values)
        return _nanoseconds(pd.to_timedelta(series) if content.startswith("time") else series)

    @classmethod
    def conform(cls, column: Column, name: object, levels: Sequence[str] = ()) -> Column:
        if isinstance(column, Numbers):
            return super().conform(column, name)
        codes, words = column.spelt((), name)
        times = _parsed(words).take(codes)
        if (unread := times.missing & ~column.missing).any():
            text = words[codes[unread.argmax()]]
            raise mismatch(name, "times", f"the text {text!r}", CONVERT_BOTH)
        return times

    def spelt(self, levels: Sequence[str], name: object) -> tuple[Indices, list[str]]:
        if not levels or self.missing.all():
            return super().spelt(levels, name)
        known = _parsed(levels)
        if known.missing[:-1].mean() > 0.5:
            raise mismatch(name, f"text such as {levels[0]!r}", "times", CONVERT_BOTH)
        spelling = dict(zip(known.values.tolist(), levels, strict=False))
        codes, times = pd.factorize(self.values)
        words = [spelling.get(time) or self.show(time) for time in times.tolist()]
        return np.where(self.missing, -1, codes), words

    @staticmethod
    def from_cells(cells: NDArray[np.object_]) -> Any:
        return pd.to_datetime(cells)

    @property
    def reads_as(self) -> str:
        return self.kind

    def show(self, value: Any) -> str:
        return str(pd.Timestamp(int(value) // 1000, unit="us"))


def _nanoseconds(series: pd.Series) -> Numbers:
    if series.dtype.kind != "m":
        series = pd.to_datetime(series, utc=True).dt.tz_localize(None)
    raw, missing = series.to_numpy(), series.isna().to_numpy()
    tick = _NANOSECONDS[np.datetime_data(raw.dtype)[0]]
    ticks = np.where(missing, 0, raw.view(np.int64))
    fits = np.abs(ticks).max(initial=0) < 2**63 // tick
    kind = Times if raw.dtype.kind == "M" else Numbers
    return kind((ticks if fits else ticks.astype(object)) * tick, missing)


def _parsed(texts: Sequence[str]) -> Numbers:
    """Read dates that start with their year. Any other text is missing, and so is a last entry."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        series = pd.Series([*texts, None], dtype=object)
        return _nanoseconds(pd.to_datetime(series, errors="coerce", format="ISO8601", utc=True))
