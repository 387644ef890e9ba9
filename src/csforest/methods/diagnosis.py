"""What the training rows can add to a result: the causes of a poor one, and each row's reason."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from csforest.features.table import RowSource, Table
from csforest.insight.causes.clusters import find_clusters
from csforest.insight.checks import moves
from csforest.insight.findings import Finding, announce
from csforest.insight.ratings import rate_columns
from csforest.insight.reasons import find_reasons
from csforest.methods.guide import Guide
from csforest.prediction import Prediction, class_names
from csforest.runtime.parallel import Threads, blocks
from csforest.runtime.rows import sample_rows

_VALUES_AT_ONCE, _ROWS_FOR_A_SHARE = 20_000_000, 5_000


class Diagnosis(NamedTuple):
    """The labelled rows of a fitted model."""

    train: Table
    labels: NDArray[np.intp]
    seed: int
    threads: Threads

    def explain(self, batch: RowSource, result: Prediction) -> pd.DataFrame:
        """Return each row's novelty rank, best guess and reason."""
        guide = Guide.fit(*self)
        guesses, reasons = guide.scores(batch).argmax(axis=1), np.full(len(result), "", object)
        known = self.train.take(guide.rows), guide.reference.labels, class_names(result.classes)
        flagged = np.flatnonzero(result.is_unmatched)
        for part in blocks(len(flagged), _VALUES_AT_ONCE // len(self.train.names) + 1):
            rows = flagged[part]
            reasons[rows] = find_reasons(*known, batch.take(rows), guesses[rows])
        reasons[result.is_unmatched & ~result.is_novel] = (
            "fits no class that could be tested: " + reasons[result.is_unmatched & ~result.is_novel]
        )
        columns = {"novelty_rank": result.novelty_rank, "best_guess": result.classes[guesses]}
        return pd.DataFrame(columns | {"reason": reasons}, index=result.index)

    def ratings(self, batch: RowSource) -> pd.DataFrame:
        """Return how much each column tells."""
        return rate_columns(self.train, self.labels, batch)

    def with_causes(self, result: Prediction, batch: Table, is_resent: bool = False) -> Prediction:
        """If classes are not where they were, look for the cause in `batch`, or a sample of it.

        If much of the training set `is_resent` in the batch, every class seems to be in place.
        """
        if len(result) < moves.FEWEST_ROWS:
            return result
        batch = batch.as_given()
        moved, suspect = moves.has_moved(result), moves.displaced(result)[0]
        has_suspects = is_resent or suspect.any()
        # An absent class has only its own rows for neighbours, clustered or not.
        suspect = (suspect & ~result.drift_test.absent) | is_resent
        blamed = any(found.severity == "unreliable" for found in result.raised)
        loses_rows = moved or (result.is_novel.mean() > 2 * result.alpha and has_suspects)
        is_dealt_with = self.train.groups or batch.groups or result.n_recent
        found: tuple[Finding, ...] = ()
        if loses_rows and not blamed and not is_dealt_with:
            known = self.train, self.labels, result.classes
            found = announce(find_clusters(*known, batch, suspect | moved))
        if not (moved or blamed or found):
            return result
        some = batch.take(sample_rows(len(batch), _ROWS_FOR_A_SHARE, np.random.default_rng(0)))
        share = Guide.fit(*self).flagged_share(some, result.alpha)
        return result.with_findings(found, supervised_share=share)
