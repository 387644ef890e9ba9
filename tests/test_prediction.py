import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest

from csforest import InputError, Prediction, SmallClassWarning, metrics
from csforest.conformal.split import LabelledScores

P = np.array([[0.5, 0.01], [0.05, 0.3], [0.02, 0.04], [0.2, 0.2], [0.01, 0.9]])


def result(classes=("a", "b")):
    return Prediction(
        np.array(classes),
        P,
        0.05,
        index=pd.Index(list("vwxyz")),
        scores=np.tile([0.5, 1.0], (5, 1)),
        reference=LabelledScores(np.eye(2), np.arange(2)),
        n_training=np.array([99, 99]),
        n_calibration=np.array([99, 99]),
    )


def test_views_of_the_p_values():
    frame = result().to_frame()
    assert frame.columns.tolist() == ["status", "labels", "p_a", "p_b"]
    assert frame["status"].tolist() == ["single", "multiple", "novel", "multiple", "single"]
    assert frame["labels"].tolist() == ["a", "a|b", "", "a|b", "b"]
    assert result().is_novel.tolist() == [False, False, True, False, False]
    assert result().novelty_p.tolist() == [0.5, 0.3, 0.04, 0.2, 0.9]
    assert result().most_plausible.tolist() == ["a", "b", "b", "b", "b"]
    assert "2 single, 2 multiple, 1 novel" in repr(result())
    assert result(["a|b", "c"]).to_frame()["labels"]["w"] == "a|b;c"


def test_another_level():
    np.testing.assert_array_equal(result().at(0.25).sets, P >= 0.25)
    with pytest.warns(SmallClassWarning, match="at least 100"):
        result().at(0.01)
    with pytest.raises(InputError):
        result().at(1)


@pytest.mark.parametrize("fixed", [result(), pickle.loads(pickle.dumps(result()))])
def test_it_cannot_be_changed(fixed):
    with pytest.raises(dataclasses.FrozenInstanceError):
        fixed.alpha = 0.1
    for array in (fixed.sets, fixed.p_values, fixed.classes, fixed.reference.scores):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = array[1]


def test_rates_by_hand():
    truth = ["a", "a", "b", "new", None]
    assert metrics.evaluate(truth, result()) == pytest.approx(
        (1 / 3, 2 / 4, 1 / 3, 1, 5 / 4, 1 / 4, 2 / 4, 1 / 4)
    )
    table = metrics.per_class(truth, result().sets, ["a", "b"])
    assert table.index.tolist() == ["a", "b", "new"]
    assert table["rows"].tolist() == [2, 1, 1]
    assert table["only_right"].tolist() == [0.5, 0, 0]
    np.testing.assert_array_equal(table["type_i"], [0, 1, np.nan])
    with pytest.raises(InputError, match="one true label for each row"):
        metrics.evaluate(truth[1:], result())


def test_a_notebook_shows_names_as_text():
    shown = result(["<b>x</b>", "$y$"])._repr_html_()
    assert "p_&lt;b&gt;x" in shown
    assert "<b>" not in shown
    assert "2 single" in shown
