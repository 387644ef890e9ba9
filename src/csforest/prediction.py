"""The result of scoring a batch."""

import html
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from csforest.conformal.fdr import benjamini_hochberg, rows_for_discoveries
from csforest.conformal.hierarchy import count_groups, recounted, votes_at
from csforest.conformal.levels import as_written, check_level, rows_needed
from csforest.conformal.split import LabelledScores
from csforest.errors import InputError, SmallClassWarning, listing, warn
from csforest.insight.drift import Drift, check_drift
from csforest.insight.findings import Finding
from csforest.insight.prevalence import estimate_shares
from csforest.insight.regions import SampleSizes
from csforest.runtime.rows import distinct_rows

STATUSES = ("novel", "single", "multiple")  # by the size of the set
_SEPARATORS = ("|", ";", " + ", "\t")
_TIE_BREAK = 1e-7


def _read_only(value: Any) -> Any:
    """Return a copy of an array, or of labelled scores, that cannot be written to."""
    if isinstance(value, LabelledScores):
        return LabelledScores(*map(_read_only, value))
    if isinstance(value, np.ndarray):
        value = np.array(value)
        value.flags.writeable = False
    return value


def class_names(classes: NDArray[Any]) -> list[str]:
    """Return a distinct text for each class; 1 and "1" are told apart by their quotes."""
    names = [str(label) for label in classes]
    return names if len(set(names)) == len(names) else [repr(label) for label in classes.tolist()]


@dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    """The plausible classes of each batch row. It cannot be changed.

    Attributes
    ----------
    classes : ndarray of shape (n_classes,)
        The known classes, in the order of all columns.
    p_values : ndarray of shape (n_rows, n_classes), or None
        How well each row fits each class. They are not probabilities and do not sum to 1.
        ACRF and ACRFShift have none.
    alpha : float
        A class is in a row's set when its p-value is at least this.
    sets : bool ndarray of shape (n_rows, n_classes)
    index : pandas.Index
        The batch's index.
    scores : ndarray of shape (n_rows, n_classes)
        The method's raw scores, higher for a better fit. For CSForest, those of the trees.
    evidence : ndarray of shape (n_rows, n_classes), or None
        The blend of the trees' scores with the other members', if there are any.
    reference : LabelledScores
        The same scores for the calibration rows.
    n_calibration : int ndarray of shape (n_classes,)
        The number of calibration rows behind each column of p-values; or of groups, for a class
        that has enough of them.
    reference_groups : int ndarray, or None
        The group of each calibration row.
    n_independent : float or None
        How many independent rows the batch is worth, given its copies and groups.
    n_training : int ndarray of shape (n_classes,)
    notes : tuple of str
        The warnings that were raised while the batch was scored.
    settings : mapping
        The method, its parameters and the seed.
    """

    classes: NDArray[Any]
    p_values: NDArray[np.float64] | None
    alpha: float
    _: KW_ONLY
    index: pd.Index
    scores: NDArray[np.float64]
    reference: LabelledScores
    n_calibration: NDArray[np.intp]
    n_training: NDArray[np.intp]
    rule: Callable[[float], NDArray[np.bool_]] | None = None  # alpha to sets, without p-values
    reference_groups: NDArray[np.intp] | None = None
    evidence: NDArray[np.float64] | None = None
    n_independent: float | None = None
    notes: tuple[str, ...] = ()
    raised: tuple[Finding, ...] = ()  # the same, in their parts
    settings: Mapping[str, Any] = field(default_factory=dict)
    sets: NDArray[np.bool_] = field(init=False)

    def __post_init__(self) -> None:
        alpha = check_level(self.alpha)
        sets = self.defined_p_values >= alpha if self.rule is None else self.rule(alpha)
        self.__setstate__({**vars(self), "alpha": alpha, "sets": sets})

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            vars(self)[name] = _read_only(value)

    def __len__(self) -> int:
        return len(self.sets)

    @property
    def defined_p_values(self) -> NDArray[np.float64]:
        """`p_values`, or an error that says why there are none."""
        if self.p_values is None:
            method = self.settings.get("method", "This method")
            raise InputError(
                f"{method} gives sets but no p-values. Use CSForest, BCOPS, CRF or DC."
            )
        return self.p_values

    @property
    def is_novel(self) -> NDArray[np.bool_]:
        """Whether each row's set is empty."""
        return np.asarray(~self.sets.any(axis=1))

    @property
    def novelty_p(self) -> NDArray[np.float64]:
        """Each row's largest p-value: small when no known class fits."""
        return np.asarray(self.defined_p_values.max(axis=1))

    @property
    def _fit(self) -> NDArray[np.float64]:
        """The scores that the p-values follow."""
        is_blended = self.evidence is not None and self.evidence.shape == self.scores.shape
        return np.asarray(self.evidence if is_blended else self.scores)

    @property
    def novelty(self) -> NDArray[np.float64]:
        """A ranking of the rows, higher for stranger. Open the top of it first.

        It is -log(`novelty_p`), with ties broken by how badly the best class fits. Rows at the
        p-values' floor go on upwards from there. The values themselves have no other meaning.
        """
        fit = self._fit.max(axis=1)
        misfit = np.arcsinh(np.logaddexp(0, -np.nan_to_num(fit)))
        if self.p_values is None:
            return np.asarray(misfit)
        at_floor = self.novelty_p * (self.n_calibration.min() + 1) <= 1 + 1e-9
        return np.asarray(misfit * np.where(at_floor, 1, _TIE_BREAK) - np.log(self.novelty_p))

    @property
    def status(self) -> NDArray[np.object_]:
        """For each row "novel", "single" or "multiple"."""
        return np.array(STATUSES, object)[np.minimum(self.sets.sum(axis=1), 2)]

    @property
    def most_plausible(self) -> NDArray[Any]:
        """Each row's class with the largest p-value; the score breaks ties.

        A p-value that is large only because its class is small does not count: one at the
        class's floor, or one that comes from ties at a score of zero.
        """
        best = np.ones(self.sets.shape, bool)
        if self.p_values is not None:
            floor = np.where(self.n_calibration > 1, 1 / (self.n_calibration + 1), 1)
            support = self.p_values * ((self.p_values > floor) & (self._fit != 0))
            best = support == support.max(axis=1, keepdims=True)
        return self.classes[np.where(best, self._fit, -np.inf).argmax(axis=1)]

    @property
    def small_class_note(self) -> str | None:
        """A warning, if some class has too few calibration rows ever to be ruled out."""
        needed = rows_needed(self.alpha)
        small = np.flatnonzero(self.n_calibration < needed)
        if not len(small):
            return None
        if self.p_values is None:  # all classes share one threshold
            if self.n_calibration[0] + 1 >= 1 / as_written(self.alpha):
                return None
            return (
                f"There are only {self.n_calibration[0]} calibration rows, too few for a threshold "
                f"at alpha={self.alpha:g}, so the sets say little. Add rows, or raise alpha."
            )
        return (
            f"A class needs at least {needed} calibration rows at alpha={self.alpha:g}, but "
            f"{self._short_classes(small, self.n_calibration)}. So small a class is in every set, "
            "and no row can be flagged novel. Add rows, leave the class out of training, or raise "
            "alpha."
        )

    @property
    def _n_groups(self) -> NDArray[np.intp]:
        """The number of calibration groups of each class. Without groups, each row is one."""
        if self.reference_groups is None:
            return self.n_calibration
        return count_groups(self.reference.labels, self.reference_groups, len(self.classes))

    @property
    def few_groups_note(self) -> str | None:
        """A warning, if some class has too few groups for the proof."""
        n_groups = self._n_groups
        few = np.flatnonzero(n_groups < self.n_calibration)
        if not len(few):
            return None
        lone = (
            " A class of one group shows nothing of how groups differ, and may be missed far more."
            if (n_groups[few] == 1).any()
            else ""
        )
        return (
            f"Coverage is approximate, not proved: at alpha={self.alpha:g} the proof needs "
            f"{rows_needed(self.alpha)} calibration groups of a class, but "
            f"{self._short_classes(few, n_groups)}. More than {100 * self.alpha:g}% of their rows "
            f"from a new group may be missed.{lone} Label rows from more groups."
        )

    def _short_classes(self, short: NDArray[np.intp], counts: NDArray[np.intp]) -> str:
        named = ", ".join(f"{str(self.classes[k])!r} has {counts[k]}" for k in short[:8])
        return named + (f" and {len(short) - 8} more fall short" if len(short) > 8 else "")

    def all_notes(self) -> list[str]:
        """Return `notes`, and then those on small classes, few groups and drift."""
        more = [self.small_class_note, self.few_groups_note, self.drift_note]
        return [*self.notes, *filter(None, more)]

    def announced(self) -> "Prediction":
        """Warn of the classes that are too small for this level, and return the result."""
        if note := self.small_class_note:
            warn(note, SmallClassWarning)
        if note := self.few_groups_note:
            warn(note)
        return self

    def at(self, alpha: float) -> "Prediction":
        """Return the result at another level. Nothing is fitted again.

        The p-values stay, unless a class has enough groups for one level and not for the other.
        """
        if self.reference_groups is None:
            return replace(self, alpha=alpha).announced()
        n_votes = votes_at(check_level(alpha), self._n_groups, self.reference.counts())
        p_values = recounted(self.defined_p_values, self.n_calibration, n_votes)
        return replace(self, alpha=alpha, p_values=p_values, n_calibration=n_votes).announced()

    def discoveries(self, fdr: float = 0.1) -> NDArray[np.bool_]:
        """Return an alert list in which known-class rows make up at most `fdr`, on average.

        This is Benjamini and Hochberg's rule on `novelty_p`. The bound is proved for
        `calibration="exact"`, CRF and DC; for the other methods, and with groups, it is only
        observed.
        """
        found = benjamini_hochberg(self.novelty_p, check_level(fdr, "fdr"))
        if not found.any():
            k = int(self.n_calibration.argmin())
            smallest = int(self.n_calibration[k])
            at_floor = int((self.novelty_p <= 1 / (smallest + 1)).sum())
            needed = rows_for_discoveries(at_floor or len(self), len(self), fdr)
            if needed > smallest:
                warn(
                    f"No discovery at fdr={fdr:g}: class {str(self.classes[k])!r} has {smallest} "
                    f"calibration rows, too few for p-values that small. To discover the "
                    f"{at_floor or len(self):,} most novel rows, every class needs at least "
                    f"{needed:,}. Add rows, or raise fdr.",
                    SmallClassWarning,
                )
        return found

    def prevalence(self, confidence: float = 0.95) -> pd.DataFrame:
        """Estimate the batch's share of each known class and, in the last row, of new rows.

        The columns are `share`, `low` and `high`. The last row is named "novel", in brackets if a
        class has that name. It is a lower bound where new classes resemble known ones.
        """
        level, novel = check_level(confidence, "confidence"), "novel"
        while novel in class_names(self.classes):
            novel = f"({novel})"
        shares = estimate_shares(self.scores, self.reference, self._sample_sizes, level)
        return pd.DataFrame(shares._asdict(), self._class_index(novel))

    def drift(self) -> pd.DataFrame:
        """Test each class for signs that its coverage may not hold in this batch.

        Of the rows that a class `accepted`, the `core_share` that score above its median should
        be the `expected` share. A `suspect` class has drifted, or has a new class beside it, or
        is `absent`.
        """
        return pd.DataFrame(self._drift._asdict(), self._class_index(), copy=True)

    @cached_property
    def _drift(self) -> Drift:
        return check_drift(self.scores, self.reference, self._sample_sizes)

    @property
    def _sample_sizes(self) -> SampleSizes:
        return SampleSizes.of(len(self), self.n_independent, self.reference, self.reference_groups)

    def _class_index(self, *more: str) -> pd.Index:
        return pd.Index([*self.classes.tolist(), *more], name="class", tupleize_cols=False)

    @property
    def drift_note(self) -> str | None:
        """A warning, if `drift` finds a suspect class."""
        suspects = self.classes[self._drift.suspect]
        if not len(suspects):
            return None
        return (
            f"Coverage may not hold for {listing(suspects)}. Each has drifted, or has a new class "
            "beside it, or is absent from the batch. If it has drifted, calibrate on a few recent "
            "labelled rows (--calibrate-on, or calibrate_on in Python)."
        )

    def _labels(self) -> NDArray[np.object_]:
        names = np.array(class_names(self.classes), object)
        separator = next((s for s in _SEPARATORS if not any(s in n for n in names)), "|")
        examples, kinds = distinct_rows(np.packbits(self.sets, axis=1))
        return np.array([separator.join(names[self.sets[i]]) for i in examples], object)[kinds]

    def to_frame(self) -> pd.DataFrame:
        """Return `status`, `labels` and `p_<class>` for each row, on the batch's index.

        `labels` joins the classes of the set with "|", or with ";" if a class name holds a "|".
        """
        p_values = np.full(self.sets.shape, np.nan) if self.p_values is None else self.p_values
        p_columns = zip(class_names(self.classes), p_values.T, strict=True)
        columns = {"status": self.status, "labels": self._labels()}
        return pd.DataFrame(columns | {f"p_{name}": p for name, p in p_columns}, index=self.index)

    def counts(self) -> dict[str, int]:
        """Return the number of rows with each status."""
        counts = np.bincount(np.minimum(self.sets.sum(axis=1), 2), minlength=3).tolist()
        return {STATUSES[size]: counts[size] for size in (1, 2, 0)}

    def __repr__(self) -> str:
        counts = ", ".join(f"{count:,} {status}" for status, count in self.counts().items())
        size = f"{len(self):,} rows, {len(self.classes):,} classes, alpha={self.alpha:g}"
        return f"<Prediction of {size}: {counts}>"

    def _repr_html_(self) -> str:
        notes = self.all_notes()
        lines = "".join(f"<p>{html.escape(line)}</p>" for line in [repr(self)[1:-1], *notes])
        head = self.to_frame().head().to_html(max_cols=12, float_format="{:.3f}".format)
        return f'<div class="tex2jax_ignore mathjax_ignore">{lines}{head}</div>'
