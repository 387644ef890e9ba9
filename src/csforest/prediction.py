"""The result of scoring a batch."""

import html
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from csforest.conformal.pools import benjamini_hochberg, check_level, recounted
from csforest.data.annotated import PREFIX, Annotated, annotate, check_batch
from csforest.decisions.accepting import Decisions, decide
from csforest.decisions.guessing import Guesses, RowScores, guess
from csforest.decisions.promise import decision_promise, on_decisions
from csforest.decisions.summary import DEFAULT_MAX_ERROR, DecisionSummary
from csforest.diagnostics.checks import check_result
from csforest.diagnostics.estimates import Estimates
from csforest.diagnostics.promise import (
    DISCOVERIES,
    coverage_promise,
    fdr_status,
)
from csforest.diagnostics.remedies import with_suited_remedies
from csforest.diagnostics.result import STATUSES, class_names
from csforest.diagnostics.sizes import on_no_discovery
from csforest.diagnostics.verdict import verdict
from csforest.findings import Finding, announce, worst_first
from csforest.labelling.methods import Labels
from csforest.runtime.arrays import Array, Floats, Indices, Mask, distinct_rows
from csforest.runtime.text import counted
from csforest.storage.old_results import result_state

_SEPARATORS = ("|", ";", " + ", "\t")
_TIE_BREAK = 1e-7


class Analysed(Protocol):
    """What a result asks of the analysis that it came from, which has the rows themselves."""

    def following(self, result: "Prediction") -> "Analysed":
        """Return the analysis of the same rows at the level of `result`."""

    def count_new_groups(self) -> int | None:
        """Return the number of groups that are likely new; None if the rows are gone."""


@dataclass(frozen=True, eq=False, repr=False)
class Prediction(Estimates, Labels):
    """The set of plausible classes for each row of a batch, as `predict_batch` returns it.

    Start with `verdict`, and then look at `to_frame()`. The result cannot be changed. It keeps the
    batch and the training rows in memory, to find groups in them when asked; a pickle has neither.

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
        Whether each class is in each row's set.
    index : pandas.Index
        The batch's index.
    scores : ndarray of shape (n_rows, n_classes)
        The method's raw scores, higher for a better fit. For CSForest, those of the trees.
    evidence : ndarray of shape (n_rows, n_classes), or None
        The trees' scores joined with those of the other scorers, if there are any.
    chances : ndarray of shape (n_rows, n_classes), or None
        The probability of each class, by a classifier that ignores the batch.
    checked : CheckedGuesses or None
        The guesses for the labelled rows, by which `decide` knows its error.
    reference : LabelledScores
        The `scores` of the calibration rows, and their classes.
    reference_evidence : ndarray or None
        Their `evidence`.
    n_calibration : int ndarray of shape (n_classes,)
        The number of calibration rows behind each column of p-values; or of subjects, for a class
        that has enough of them. With subgroups, it is the fewest in any of them.
    pool : Pool or None
        The classes that share a calibration set, and its rows among those of `reference`.
    reference_groups : int ndarray, or None
        The subject of each calibration row, as a number.
    within : Subgroups or None
        The subgroups within which coverage is promised, and those of the calibration rows.
    subgroups : ndarray of shape (n_rows,), or None
        The name of each row's subgroup.
    unread : ndarray of shape (n_rows,), or None
        Which rows have an image that could not be read. Their confidence is 0.
    subjects : ndarray of shape (n_rows,), or None
        The name of each row's subject, if a frozen model was given any.
    older : ScoredRows or None
        The scores of the labelled rows that do not calibrate, but may serve the checks.
    lifts : ndarray of shape (n_classes,), or None
        By how much the scores of a learned class that has grown are raised; NaN for the others.
    near_copies : int ndarray of shape (n_rows,), or None
        A number that each text shares with its near copies.
    n_independent : float or None
        How many independent rows the batch is worth, given its copies and subjects.
    n_recent : int
        The number of rows that were marked to calibrate alone; 0 if there are no others.
    n_sampled : int or None
        In a workspace, the number of random rows that were labelled in the latest batch with any.
    sites : tuple of str
        The subjects whose rows the promise is for, if the recent rows and the batch come from the
        same few. It is empty if the promise is for new subjects.
    is_frozen : bool
        Whether a frozen model scored the rows.
    learned : bool ndarray of shape (n_classes,), or None
        The classes that came from `learn`.
    taught : bool ndarray of shape (n_classes,), or None
        The other classes to which `learn` added rows.
    proof : Proof
        What is proved of the method. `promise` and `fdr_status` put it into words.
    beside_new : bool ndarray of shape (n_classes,), or None
        The classes that the drift test suspects only because new groups lie beside them.
    mix : Mix or None
        The column whose changed mix of values explains why known rows look new.
    may_align : bool
        Whether the classes have moved in a way that `align=True` may correct.
    n_new_groups : int or None
        The number of groups that are likely new, once `verdict` has looked for them.
    supervised_share : float or None
        Where the classes have moved, the share of rows that a supervised forest would flag.
    n_training : int ndarray of shape (n_classes,)
        The number of labelled rows of each class.
    raised : tuple of Finding
        What was found in the rows themselves. `findings` adds what the scores show.
    few_groups_factor : int
        For a class with too few subjects, p-values are ranks among this many times the number
        that the proof needs.
    rule : function or None
        Turns alpha into sets, for a method without p-values. `at` calls it.
    settings : mapping
        The method, its parameters and the seed.

    Examples
    --------
    >>> import numpy as np
    >>> from csforest import CSForest
    >>> rng, y = np.random.default_rng(0), np.arange(200) % 2
    >>> X = rng.normal(size=(200, 3)) + 8 * np.eye(3)[y]
    >>> batch = rng.normal(size=(90, 3)) + 8 * np.eye(3)[np.arange(90) % 3]  # class 2 is new
    >>> result = CSForest(300, random_state=0).fit(X, y).predict_batch(batch)
    >>> result.to_frame().columns.tolist()
    ['status', 'labels', 'p_0', 'p_1']
    >>> result.verdict[:25]
    'No check found a problem.'
    >>> result.at(0.2).counts()["novel"] >= result.counts()["novel"]
    True
    """

    _analysis: Analysed | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self._analysis:
            vars(self)["_analysis"] = self._analysis.following(self)

    def __getstate__(self) -> dict[str, Any]:
        self._count_groups()
        return super().__getstate__()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(result_state(state))

    def _count_groups(self) -> None:
        if self._analysis and self.n_new_groups is None:
            vars(self)["n_new_groups"] = self._analysis.count_new_groups()

    @property
    def novelty(self) -> Floats:
        """A number for each row, higher for a stranger one. Sort by it to review the oddest first.

        It is -log(`novelty_p`), with ties broken by how badly the best class fits. Only the order
        of the values has a meaning.
        """
        fit = self.fit.max(axis=1)
        nonconformity = np.arcsinh(np.logaddexp(0, -np.nan_to_num(fit)))
        if self.p_values is None:
            return np.asarray(nonconformity)
        at_floor = self.novelty_p * (self.n_calibration.min() + 1) <= 1 + 1e-9
        return np.asarray(
            nonconformity * np.where(at_floor, 1, _TIE_BREAK) - np.log(self.novelty_p)
        )

    @property
    def novelty_rank(self) -> Indices:
        """Each row's place in the order of `novelty`, from 1 for the strangest."""
        return np.argsort(np.argsort(-self.novelty, kind="stable")) + 1

    @property
    def status(self) -> NDArray[np.object_]:
        """For each row, "single" (one class), "multiple" (several) or "novel" (an empty set)."""
        return np.array(STATUSES, object)[np.minimum(self.sets.sum(axis=1), 2)]

    @property
    def promise(self) -> str:
        """Whom the coverage is promised for, and how much of that is proved."""
        return coverage_promise(self, self.all_findings())

    @property
    def fdr_status(self) -> str:
        """Whether the false discovery rate of `discoveries` is "proved", or why it is not."""
        return fdr_status(self, self.all_findings())

    @cached_property
    def _checked(self) -> list[Finding]:
        return check_result(self)

    def all_findings(self) -> list[Finding]:
        """Return the rows of `findings` as named tuples.

        Returns
        -------
        list of Finding
        """
        return worst_first(with_suited_remedies(self, [*self.raised, *self._checked]))

    def findings(self) -> pd.DataFrame:
        """Return what all the checks found, the worst first.

        Returns
        -------
        pandas.DataFrame
            `kind` is a stable word. `severity` is "note", "warning", or "unreliable" if the sets
            should not be used. `text` gives the evidence, and `remedy` what to do.
        """
        return pd.DataFrame(self.all_findings(), columns=Finding._fields)

    @property
    def verdict(self) -> str:
        """What the result is worth, and what could not be checked, in a few sentences."""
        self._count_groups()
        return verdict(self, self.all_findings())

    def with_findings(self, more: Iterable[Finding], **changes: Any) -> "Prediction":
        """Return the result with further findings.

        Parameters
        ----------
        more : iterable of Finding
        **changes
            New values for other fields.

        Returns
        -------
        Prediction
        """
        return replace(self, raised=(*self.raised, *more), **changes)

    def announced(self, *kinds: str) -> "Prediction":
        """Issue as warnings what the scores show: the findings of these `kinds`, or of all.

        Parameters
        ----------
        *kinds : str

        Returns
        -------
        Prediction
        """
        checked = with_suited_remedies(self, self._checked)
        serious = (found for found in checked if found.severity != "note")
        announce(found for found in serious if found.kind in kinds or not kinds)
        return self

    def at(self, alpha: float) -> "Prediction":
        """Return the result at another level. Nothing is fitted again.

        The p-values stay, unless a class has enough subjects for one level and not for the other.

        Parameters
        ----------
        alpha : float
            Between 0 and 1. Choose it before you look at the sets, or the promise is void.

        Returns
        -------
        Prediction
        """
        changes: dict[str, Any] = {"alpha": check_level(alpha), "n_new_groups": None}
        if self.reference_groups is not None:
            old, new = self._n_votes(self.alpha), self._n_votes(alpha)
            places = self._places(self.subgroups)
            changes["p_values"] = recounted(self.defined_p_values, old, new, places)
            changes["n_calibration"] = new.min(axis=0)
        return replace(self, **changes).announced()

    def discoveries(self, fdr: float = 0.1) -> Mask:
        """Return an alert list in which known-class rows make up at most `fdr`, on average.

        This is Benjamini and Hochberg's rule on `novelty_p`. `fdr_status` says whether the
        bound is proved for this result.

        Parameters
        ----------
        fdr : float
            The false discovery rate, between 0 and 1.

        Returns
        -------
        bool ndarray of shape (n_rows,)
        """
        found = benjamini_hochberg(self.novelty_p, check_level(fdr, "fdr"))
        if found.any() and self.pool:
            announce([DISCOVERIES("note", f"The rate is {self.fdr_status}.")])
        if len(self) and not found.any():
            announce(on_no_discovery(self, fdr))
        return found

    @cached_property
    def _guesses(self) -> Guesses:
        evidence, chances = (
            own if own is not None and own.shape == self.scores.shape else None
            for own in (self.evidence, self.chances)
        )
        found = guess(RowScores(self.scores, evidence, chances, self._places(self.subgroups)), self)
        if self.unread is None or len(self.unread) != len(self.scores):
            return found
        return found._replace(confidence=np.where(self.unread, 0, found.confidence))

    @property
    def best_guess(self) -> Array:
        """Each row's likeliest known class, even if the row looks new. It stands up to drift."""
        return self.classes[self._guesses.classes]

    def _decisions(self, max_error: float, labels: Any = None) -> Decisions:
        level = check_level(max_error, "max_error")
        return decide(self, self._guesses, self.all_findings(), level, labels)

    def _decision_summary(self, max_error: float | None, y_true: Any = None) -> DecisionSummary:
        decisions = self._decisions(max_error or DEFAULT_MAX_ERROR)
        return DecisionSummary.of(decisions, self, self.all_findings(), y_true)

    def decide(self, max_error: float = DEFAULT_MAX_ERROR, labels: Any = None) -> pd.DataFrame:
        """Give each row one class, and accept as many as can be at a stated error.

        The bound covers new classes only if random rows of the batch are labelled: before
        predicting, by `calibrate`, or afterwards, by `labels`. If the verdict is that the sets
        should not be used, only `labels` can get a row accepted.

        Parameters
        ----------
        max_error : float
            The share of the accepted rows that may be wrong, on average. Between 0 and 1.
        labels : array-like of shape (n_rows,), or Series on part of the batch's index, optional
            The true labels of some random rows, with None for the others. The model must not have
            been given them. The bound is then proved. These rows themselves are not accepted.

        Returns
        -------
        pandas.DataFrame
            On the batch's index: `best_guess`; `confidence`, from 0 to 1, which orders the rows and
            is no probability; and `accepted`. `attrs["promise"]` says what holds.
        """
        decisions = self._decisions(max_error, labels)
        announce(with_suited_remedies(self, on_decisions(decisions)))
        frame = decisions.to_frame(self.index)
        frame.attrs["promise"] = decision_promise(decisions, self, self.all_findings())
        return frame

    def _labels(self) -> NDArray[np.object_]:
        names = np.array(class_names(self.classes), object)
        separator = next((s for s in _SEPARATORS if not any(s in n for n in names)), "|")
        examples, kinds = distinct_rows(np.packbits(self.sets, axis=1))
        return np.array([separator.join(names[self.sets[i]]) for i in examples], object)[kinds]

    def to_frame(self) -> pd.DataFrame:
        """Return `status`, `labels` and `p_<class>` for each row, on the batch's index.

        `labels` joins the classes of the set with "|", or with ";" if a class name holds a "|".

        Returns
        -------
        pandas.DataFrame
        """
        p_values = np.full(self.sets.shape, np.nan) if self.p_values is None else self.p_values
        p_columns = zip(class_names(self.classes), p_values.T, strict=True)
        columns = {"status": self.status, "labels": self._labels()}
        return pd.DataFrame(columns | {f"p_{name}": p for name, p in p_columns}, index=self.index)

    def annotate(
        self,
        cells: Any,
        prefix: str = PREFIX,
        max_error: float | None = None,
        *,
        clusters: Any = None,
        parents: Any = None,
    ) -> None:
        """Put the columns of `to_frame` and of `decide`, and `novelty`, into the batch's `obs`.

        Parameters
        ----------
        cells : anndata.AnnData
            The batch. It is changed in place.
        prefix : str
            Put before each name. Earlier results with this prefix are replaced.
        max_error : float, optional
            As for `decide`; 0.05 by default.
        clusters : the name of a column of `obs`, or array-like, optional
            Also add each cell's `cluster_status` and `cluster_label`, from `cluster_labels`.
        parents : optional
            Also add `parent`, from `parent_labels`.
        """
        check_batch(cells, len(self))
        self._check_order(cells.obs_names)
        if isinstance(clusters, str):
            clusters = Annotated(None, [], cells.obs)[clusters]
        if max_error is None:
            decided = self._decisions(DEFAULT_MAX_ERROR).to_frame(self.index)
        else:
            decided = self.decide(max_error)
        more = {name: own.array for name, own in decided.items()}
        more |= self._further_labels(clusters, parents)
        annotate(cells, self.to_frame().assign(novelty=self.novelty, **more), prefix)

    def __repr__(self) -> str:
        counts = ", ".join(f"{count:,} {status}" for status, count in self.counts().items())
        classes = counted(len(self.classes), "class", "classes")
        size = f"{counted(len(self), 'row')}, {classes}, alpha={self.alpha:g}"
        return f"<Prediction of {size}: {counts}>"

    def _repr_html_(self) -> str:
        notes = [self.verdict, *(f"{f.severity.title()}: {f}" for f in self.all_findings())]
        lines = "".join(f"<p>{html.escape(line)}</p>" for line in [repr(self)[1:-1], *notes])
        head = self.to_frame().head().to_html(max_cols=12, float_format="{:.3f}".format)
        return f'<div class="tex2jax_ignore mathjax_ignore">{lines}{head}</div>'
