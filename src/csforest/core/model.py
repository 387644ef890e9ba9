"""What the method has made of the training rows and one batch, and how it scores any rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from csforest.conformal.pools import effective_size, recounted
from csforest.conformal.record import CalibrationRecord
from csforest.core.calibration import CalibratedForest
from csforest.core.index import InBagIndex
from csforest.core.own import OwnEnsemble
from csforest.core.scoring import Batch, Coded, Scored, Scorers, View
from csforest.data.encoding import Encoder
from csforest.data.kinds import Texts
from csforest.data.schema import Schema
from csforest.data.table import Table
from csforest.diagnostics.units import on_known_groups, on_later_groups, on_reference_rows
from csforest.discovery.reasons import Profile
from csforest.findings import Finding
from csforest.prediction import Prediction
from csforest.runtime.arrays import Floats
from csforest.runtime.parallel import Workers
from csforest.scorers.ensemble import Ensemble
from csforest.scorers.trees import ScoringForest


@dataclass(frozen=True, eq=False)
class Model:
    """All that scoring needs."""

    schema: Schema
    encoder: Encoder
    index: InBagIndex
    ensemble: Ensemble | None
    forests: Sequence[CalibratedForest]  # empty if they were dropped once the batch was scored
    record: CalibrationRecord
    findings: tuple[Finding, ...] = ()  # to be repeated with each result
    # A frozen model's view of its reference batch and of its training rows, where it has one.
    reference_novelty: Floats | None = None
    profile: Profile | None = None
    reduction: View | None = None  # or an alignment; never in a frozen model
    plain: ScoringForest | None = None  # these two are as in `Scorers`
    own: OwnEnsemble | None = None

    def score(self, table: Table, workers: Workers) -> Scored:
        """Score rows that have the columns of `schema`."""
        coded = Coded.of(table, self.encoder, self.reduction)
        record = self.record
        subgroups = record.within.names if record.within else ()
        scorers = Scorers(self.ensemble, self.own, self.plain, len(record.classes), subgroups)
        return Batch.of(coded, self.index.find(table), scorers).score(self.forests, workers)

    def on_later_rows(self, rows: Table, scored: Scored) -> list[Finding]:
        """Say whether a frozen model has met these rows, or their subjects, before."""
        has_groups = self.record.reference_groups is not None
        return [
            *on_later_groups(rows, has_groups, self.index.expects_groups, self.index.sites),
            *on_reference_rows(scored.kinds[:, 0]),
            *on_known_groups(scored.kinds[:, 1]),
        ]

    def prediction(
        self,
        scored: Scored,
        alpha: float,
        is_frozen: bool = False,
        findings: tuple[Finding, ...] | None = None,
    ) -> Prediction:
        """Turn scores into a result. It has the model's `findings`, unless others are given."""
        record = self.record
        p_values, mean, evidence, *chances = scored.scores
        n_votes = record._n_votes(alpha)
        places = record._places(scored.subgroups)
        if record.reference_groups is not None:
            n_subjects = record._sizes(record.reference_groups)
            p_values = recounted(p_values, n_subjects, n_votes, places)
        p_values = record._with_lifts(p_values, evidence, chances[0] if chances else None, places)
        kin = scored.kin
        if len(kin) > 1:
            kin = np.where(kin, kin, np.arange(len(kin), dtype=np.uint64) + 2)
        n_independent, near_copies = effective_size(kin), None
        if n_independent < len(kin) and Texts.kind in self.schema.kinds:
            has_groups = self.index.expects_groups or scored.kinds[:, 1].any()
            near_copies = None if has_groups else pd.factorize(kin)[0]
        shared: dict[str, Any] = record._fields | {"settings": dict(record.settings)}
        result = Prediction(
            **shared,
            p_values=p_values,
            alpha=alpha,
            index=scored.rows,
            scores=mean,
            evidence=None if record.reference_evidence is None else evidence,
            chances=chances[0] if self.plain else None,
            sites=self.index.sites,
            is_frozen=is_frozen,
            n_calibration=n_votes.min(axis=0),
            subgroups=scored.subgroups,
            subjects=scored.subjects if is_frozen else None,
            unread=scored.unread,
            n_independent=n_independent,
            near_copies=near_copies,
            raised=self.findings if findings is None else findings,
        )
        if is_frozen:  # sorting them again would take longer than guessing for one row
            vars(result)["_ascending"] = record._ascending
        return result
