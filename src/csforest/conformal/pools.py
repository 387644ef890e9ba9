"""Classes that share one calibration set.

A row's score for such a class is ranked among the scores that all the shared rows got for their
own classes. The promise is then for a random row of the pool, not for each class in it.
"""

from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import NDArray

from csforest.conformal.hierarchy import count_groups

Coverage = Literal["class", "pooled", "overall"]
COVERAGES = get_args(Coverage)
ENOUGH_ROWS = 60  # at alpha = 0.05, the threshold is then a class's third worst row, not its worst


def pooled_classes(coverage: str, n_calibration: NDArray[Any]) -> NDArray[np.bool_]:
    """Mark the classes that share, given how many calibration rows each would have alone."""
    if coverage == "pooled":
        return np.asarray(n_calibration < ENOUGH_ROWS)
    return np.full(len(n_calibration), coverage == "overall")


def cohorts(labels: NDArray[np.intp], pooled: NDArray[np.bool_]) -> NDArray[np.intp]:
    """Give the pooled classes one label.

    Whatever chooses calibration rows must go by it, or their mix of classes would not be random.
    """
    return np.where(pooled[labels], pooled.argmax(), labels)


class Pool(NamedTuple):
    """The classes that share a calibration set, and that set."""

    classes: NDArray[np.bool_]  # (n_classes,)
    rows: NDArray[np.bool_]  # over the calibration rows of all classes

    @classmethod
    def of(
        cls,
        classes: NDArray[np.bool_],
        labels: NDArray[np.intp],
        rng: np.random.Generator,
        rows: NDArray[np.bool_] | None = None,
    ) -> "Pool | None":
        """Take `rows`, or all rows of `classes`, and top them up from the next smallest class.

        That class keeps its own calibration set as well. None if no class is pooled.
        """
        if not classes.any():
            return None
        rows = classes[labels] if rows is None else rows.copy()
        others = np.flatnonzero(~classes[labels])
        if (lacking := ENOUGH_ROWS - int(rows.sum())) > 0:
            others = rng.permutation(others)
            order = np.lexsort((labels[others], np.bincount(labels)[labels[others]]))
            rows[others[order[:lacking]]] = True
        return cls(classes, rows)

    def involved(self, labels: NDArray[np.intp]) -> NDArray[np.bool_]:
        """Mark the pooled classes, and any that lent them rows."""
        return self.classes | (np.bincount(labels[self.rows], minlength=len(self.classes)) > 0)

    def n_borrowed(self, labels: NDArray[np.intp]) -> int:
        """Count the rows that topped the set up."""
        return int((~self.classes[labels[self.rows]]).sum())


def calibration_sizes(
    labels: NDArray[np.intp], n_classes: int, pool: Pool | None, groups: NDArray[Any] | None = None
) -> NDArray[np.intp]:
    """Return the number of rows, or of `groups`, behind each class's p-values."""
    if groups is None:
        sizes = np.bincount(labels, minlength=n_classes)
    else:
        sizes = count_groups(labels, groups, n_classes)
    if pool:
        shared = pool.rows.sum() if groups is None else len(np.unique(groups[pool.rows]))
        sizes[pool.classes] = shared
    return sizes
