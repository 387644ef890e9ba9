"""The part of `Prediction` that labels cells as their users do: by cluster, and by parent class."""

from typing import Any

import numpy as np
import pandas as pd

from csforest.decisions.guessing import Guesses
from csforest.diagnostics.older_names import OlderNames
from csforest.findings import FindingKind, announce, any_unreliable
from csforest.labelling.clusters import label_clusters
from csforest.labelling.parents import Parents
from csforest.runtime.arrays import Array, Indices

CLUSTERS = FindingKind("clusters")


class Labels(OlderNames):
    """Its methods only read the sets and the best guesses."""

    @property
    def _guesses(self) -> Guesses:
        raise NotImplementedError

    def parent_labels(self, parents: Any) -> Array:
        """Name each row's set by the narrowest class or parent that holds all of it.

        A row's true class is under that name whenever it is in the set, so the promise carries
        over. An empty set, or one whose classes have no common ancestor, gets an empty text.

        Parameters
        ----------
        parents : mapping, Series or frame
            From each class to its parent. A parent may have a parent too. A frame's columns are
            the class, its parent, and any further ancestors.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        return Parents.of(parents, self.classes).of_sets(self.sets)

    def _clusters(self, clusters: Any, parents: Any) -> tuple[pd.DataFrame, Indices]:
        self._check_order(getattr(clusters, "index", None))
        is_flagged = self.is_unmatched
        if any_unreliable(self.all_findings()):
            is_flagged = np.zeros(len(self), bool)
            text = (
                "These sets should not be used, so the clusters are labelled by the best guesses "
                "alone. A cluster of a new class gets a known label too."
            )
            announce([CLUSTERS("warning", text, "Follow the verdict's advice first.")])
        lines = None if parents is None else Parents.of(parents, self.classes)
        return label_clusters(self, self._guesses.classes, is_flagged, clusters, lines)

    def cluster_labels(self, clusters: Any, parents: Any = None) -> pd.DataFrame:
        """Give each of your own clusters a label, or call it new or mixed. This has no guarantee.

        Parameters
        ----------
        clusters : array-like of shape (n_rows,)
            Each row's cluster. A row with a missing value is in none.
        parents : optional
            As for `parent_labels`. A cluster of sibling classes then gets their parent's name.

        Returns
        -------
        pandas.DataFrame
            One row for each cluster. `status` is "new" if most of its `rows` are `flagged`. It is
            "labelled" if few are, and four fifths of the best guesses agree on its `label`.
            Otherwise it is "mixed". `agreed` is the share of the guesses that agree.
        """
        return self._clusters(clusters, parents)[0]

    def _further_labels(self, clusters: Any, parents: Any) -> dict[str, Array]:
        """Return the columns that the rows get from these two, where they are given."""
        columns = {} if parents is None else {"parent": self.parent_labels(parents)}
        if clusters is not None:
            table, places = self._clusters(clusters, parents)
            for name in ("status", "label"):
                columns[f"cluster_{name}"] = np.append(table[name].to_numpy(object), "")[places]
        return columns
