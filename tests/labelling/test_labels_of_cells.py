"""Labels for the user's own clusters, and parents for sets."""

import numpy as np
import pandas as pd
import pytest

from csforest import CSForest, InputError
from csforest.labelling.parents import Parents
from tests.helpers import blob_task, cells

NAMES = np.array(["CD4", "CD8", "B", "new"])
PARENTS = {"CD4": "T cell", "CD8": "T cell", "T cell": "lymphocyte", "B": "lymphocyte"}


@pytest.fixture(scope="module")
def scored():
    """The first two classes overlap."""
    train, batch = blob_task([100] * 3, [60] * 4, gap=7)
    for X, y in (train, batch):
        X[y == 1] += [6, -7, 0, 0, 0]
    model = CSForest(150, random_state=0).fit(train.X, NAMES[train.y])
    return model.predict_batch(batch.X), batch.y


@pytest.mark.parametrize(
    "table",
    [
        PARENTS,
        pd.Series(PARENTS),
        pd.DataFrame(
            [["CD4", "T cell", "lymphocyte"], ["CD8", "T cell", ""], ["B", None, "lymphocyte"]]
        ),
    ],
)
def test_a_set_gets_the_narrowest_name_that_holds_it(table):
    sets = np.array([[1, 0, 0, 0], [1, 1, 0, 0], [0, 1, 1, 0], [1, 0, 0, 1], [0, 0, 0, 0]], bool)
    names = Parents.of(table, NAMES).of_sets(sets)
    assert names.tolist() == ["CD4", "T cell", "lymphocyte", "", ""]


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"CD4": "T", "T": "CD4"}, "its own ancestors"),
        (pd.DataFrame([["CD4", "T"], ["CD4", "B"]]), "two parents"),
        ({"cd4": "T"}, "Did you mean 'cd4'"),
        (["CD4"], "takes a mapping"),
    ],
)
def test_a_bad_table_of_parents_is_refused(table, words):
    with pytest.raises(InputError, match=words):
        Parents.of(table, NAMES)


def test_clusters_are_labelled_new_or_mixed(scored):
    result, y = scored
    clusters = np.array(["t", "t", "b", "odd"], object)[y]
    clusters[[*range(120, 135), *range(180, 193)]], clusters[0] = "both", None
    table = result.cluster_labels(clusters)
    assert table["status"].to_dict() == {
        "t": "mixed",
        "both": "mixed",
        "b": "labelled",
        "odd": "new",
    }
    assert table["label"].tolist() == ["", "", "B", ""] and table["rows"].sum() == 239
    assert result.cluster_labels(clusters, PARENTS).loc["t", "label"] == "T cell"
    assert np.mean(result.parent_labels(PARENTS)[y < 2] == "T cell") > 0.6
    with pytest.raises(InputError, match="each row's cluster"):
        result.cluster_labels(clusters[1:])


@pytest.mark.findings("artefact", "drift")
def test_after_drift_no_cluster_is_called_new_and_a_warning_says_why():
    train, batch = blob_task([100] * 2, [60] * 2, gap=7)
    result = (
        CSForest(60, random_state=0).fit(*train).predict_batch(batch.X + np.array([0, 0, 3, 3, 3]))
    )
    with pytest.warns(Warning, match="best guesses alone"):
        assert result.cluster_labels(batch.y)["label"].tolist() == ["0", "1"]


def test_cells_get_both_and_lose_them_in_the_next_run():
    train, batch = cells(3, range(60), 0), cells(4, range(60), 1)
    batch.obs["leiden"] = pd.Categorical(np.arange(320) % 4)
    result = CSForest(150, random_state=0).fit(train, "type").predict_batch(batch)
    result.annotate(batch, clusters="leiden", parents={"B": "lymphocyte"})
    first = batch.obs.iloc[:4]
    assert first["csforest_cluster_label"].tolist() == ["B", "T/NK", "mono", ""]
    assert first["csforest_cluster_status"].iloc[3] == "new" and "csforest_parent" in first
    result.annotate(batch)
    assert not [name for name in batch.obs if "cluster" in name or "parent" in name]
