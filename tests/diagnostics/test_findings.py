"""Each poor result is named, with its own cause and no other."""

import numpy as np
import pandas as pd
import pytest
from sklearn.neighbors import NearestNeighbors

from csforest import CRF, CSForest, CSForestWarning, Workspace, metrics
from tests.helpers import blob_task, blobs, embedded, patients, traffic

pytestmark = pytest.mark.filterwarnings("ignore::csforest.CSForestWarning")


def predict(X, y, batch, **options):
    return CSForest(200, random_state=0, **options).fit(X, y).predict_batch(batch)


def kinds(result):
    return dict(result.findings()[["kind", "severity"]].to_numpy())


def text_of(result, kind):
    return " ".join(result.findings().set_index("kind").loc[kind, ["text", "remedy"]])


@pytest.mark.slow
@pytest.mark.parametrize("counts", [[150] * 3, [400, 30, 20], [100, 100, 100, 300]])
def test_label_shift_and_new_classes_are_no_problem(counts):
    for seed in range(3):
        train, batch = blob_task([150] * 3, counts, seed)
        result = predict(*train, batch.X)
        assert set(kinds(result).values()) <= {"note"}
        assert result.verdict.startswith("No check found a problem. Of ")
        assert ("seems new" in result.verdict) == (len(counts) == 4)
    assert result.findings().columns.tolist() == ["kind", "severity", "text", "remedy"]


def test_an_absent_class_is_a_note():
    train, batch = blob_task([200] * 3, [300, 300])
    result = predict(*train, batch.X)
    assert (kinds(result), result.drift_note) == ({"absent": "note"}, None)


@pytest.mark.parametrize("method", ["predict_batch", "predict_set", "predict_p", "predict"])
def test_one_class_that_drifts_is_a_warning_in_python(method):
    train, batch = blob_task([200] * 3, [200] * 3)
    batch.X[batch.y == 1, 4] += 2.5
    with pytest.warns(CSForestWarning, match="Coverage may not hold for '1'.*csforest sample"):
        getattr(CSForest(200, random_state=0).fit(*train), method)(batch.X)


def test_classes_that_have_all_moved_are_unreliable():
    train, batch = blob_task([150] * 3, [150] * 3, n_features=20)
    result = predict(*train, batch.X + 1.2 * (np.arange(20) > 2))
    assert kinds(result) == {"drift": "unreliable"}
    assert result.supervised_share < 0.4 < 0.6 < result.is_novel.mean()
    assert result.verdict.startswith("These sets should not be used: the known classes have moved")
    assert f"would flag {result.supervised_share:.1%}" in result.verdict
    assert "csforest sample" in result.verdict
    assert result.verdict in result._repr_html_()


def test_a_column_that_differs_is_not_called_drift():
    train, batch = blob_task([100] * 2, [100] * 2)
    result = predict(pd.DataFrame(train.X), train.y, pd.DataFrame(batch.X + 99 * np.eye(5)[4]))
    assert kinds(result) == {"artefact": "unreliable"}
    assert "--ignore 4" in text_of(result, "artefact")


def test_patients_without_their_groups_are_clusters():
    rng = np.random.default_rng(0)
    train, batch = (patients([25] * 3, rng) for _ in range(2))
    result = predict(train.X, train.y, batch.X)
    assert kinds(result) == {"clustered": "unreliable"}
    assert "--subject" in result.verdict


def test_oversampling_by_interpolation_is_clusters():
    (X, y), batch = blob_task([200, 200, 40], [200] * 3, n_features=6)
    rng, own = np.random.default_rng(0), X[y == 2]
    first = rng.integers(40, size=160)
    second = NearestNeighbors().fit(own).kneighbors()[1][first, rng.integers(5, size=160)]
    made = own[first] + rng.random((160, 1)) * (own[second] - own[first])
    result = predict(np.vstack([X, made]), np.append(y, [2] * 160), batch.X)
    assert kinds(result) == {"clustered": "unreliable"}
    assert "training rows of '2'. " in text_of(result, "clustered")


def test_a_class_of_24_that_floods_the_sets():
    (X, y), batch = blob_task([150, 150, 24], [100, 100], gap=6)
    X[-2:] = X[[0, 150]] + 0.1  # two of its labels are wrong
    result = predict(X, y, batch.X)
    assert kinds(result)["small_class"] == "warning"
    assert "'2' has 24" in result.small_class_note
    assert "--coverage pooled" in result.small_class_note
    assert predict(X, y, batch.X, coverage="pooled").counts()["multiple"] < 20


def test_a_learned_class_is_not_said_to_flood_the_sets_of_its_own_rows(tmp_path):
    rng = np.random.default_rng(0)
    train = embedded([100, 100, 100], rng, gap=6)
    space = Workspace.create(tmp_path / "space", *train, CSForest(150, random_state=0))
    batch = space.add(embedded([60, 60, 60, 100], rng, gap=6).X)
    batch.name_rows(np.arange(180, 190), 3)
    has_it = batch.result.sets[:, 3]
    assert has_it[190:].mean() > 0.8 and has_it[:180].mean() < 0.05
    assert "small_class" not in kinds(batch.result)


def test_a_small_class_that_fills_the_batch_does_not_flood_it():
    tasks = [blob_task([300, 300, 40], [0, 0, 300], seed, gap=12) for seed in range(12)]
    assert sum(bool(predict(*train, batch.X).small_class_note) for train, batch in tasks) <= 1


@pytest.mark.parametrize("model", [CSForest(200), CRF(n_estimators=50)])
def test_columns_that_say_nothing(model):
    train, batch = blob_task([150] * 2, [100] * 2, gap=0)
    result = model.set_params(random_state=0).fit(*train).predict_batch(batch.X)
    assert kinds(result) == {"uninformative": "warning"}
    assert "do not tell the classes apart" in text_of(result, "uninformative")


def test_many_classes_whose_chances_add_up():
    rng = np.random.default_rng(0)
    train, batch = (blobs([n] * 30, rng, gap=3.5, n_features=30) for n in (130, 8))
    result = CRF(n_estimators=60, random_state=0).fit(*train).predict_batch(batch.X, 0.02)
    assert "--coverage overall" in text_of(result, "many_classes")


def test_rare_tags_are_harmless_and_named():
    train, batch = blob_task([100] * 2, [40, 40, 40], n_features=3)
    rng = np.random.default_rng(0)
    X, new = (
        pd.DataFrame(p.X).assign(tag=rng.integers(200, size=len(p.y)).astype(str))
        for p in (train, batch)
    )
    result = predict(X, train.y, new)
    assert kinds(result) == {"identifier": "note"}
    assert "--ignore tag" in text_of(result, "identifier")
    assert result.is_novel[80:].mean() >= predict(*train, batch.X).is_novel[80:].mean() - 0.1 > 0.6


@pytest.mark.parametrize(
    "columns",
    [
        {"copy": ["A", "B", "C", "D"]},
        {"code": [7, 3, 5, 1.5]},
        {"odd": [0, 1, 0, 1], "high": list("nnyy")},
    ],
)
def test_columns_that_spell_the_class(columns):
    train, batch = blob_task([60] * 4, [9] * 4)
    X, new = (
        pd.DataFrame(p.X).assign(fixed=1, **{name: np.array(v)[p.y] for name, v in columns.items()})
        for p in (train, batch)
    )
    result = predict(X, train.y, new)
    assert kinds(result)["leak"] == "note"
    assert f"pass {' '.join(f'--ignore {name}' for name in columns)} (" in text_of(result, "leak")


@pytest.mark.parametrize(("name", "severity"), [("Zurich", "warning"), ("Turicum", "note")])
def test_a_category_renamed_in_part_of_the_batch(name, severity):
    train, batch = (traffic(300, ["web", "mail"], seed) for seed in range(2))
    batch.loc[:150, "city"] = batch.loc[:150, "city"].replace("Zürich", name)
    result = predict(train.iloc[:, :-1], train["label"], batch)
    assert kinds(result)["new_value"] == severity
    assert f"Column 'city' has '{name}'" in text_of(result, "new_value")


@pytest.mark.parametrize(
    ("truth", "classes", "message"),
    [
        (
            ["1", "2"],
            [1, 2],
            "No true label matches a class: they are spelt '1', '2', and the classes 1, 2",
        ),
        (["a.", "b."], ["a", "b"], "spelt 'a.', 'b.', and the classes 'a', 'b'"),
        (["a", "B "], ["a", "b"], "Some true labels nearly match a class: they are spelt 'B '"),
    ],
)
def test_true_labels_in_another_spelling(truth, classes, message):
    with pytest.warns(CSForestWarning, match=message):
        metrics.evaluate(truth, np.eye(2, dtype=bool), classes)


def test_a_column_in_another_coding_with_many_gaps():
    (X, y), batch = blob_task([100] * 2, [100] * 2)
    train, new = (
        pd.DataFrame(rows).assign(k=np.resize(np.array([*levels, None], object), 200))
        for rows, levels in [(X, ["low", "high"]), (batch.X, ["1", "2"])]
    )
    assert kinds(predict(train, y, new))["artefact"] == "unreliable"


def test_recent_rows_that_are_plainly_not_random():
    train, batch = blob_task([100] * 3, [100] * 3)
    model = CSForest(100, coverage="overall", random_state=0).fit(*train)
    result = model.calibrate(batch.X[:40], batch.y[:40]).predict_batch(batch.X[40:])
    assert kinds(result)["recent"] == "warning"
    assert "seems new" not in result.verdict


def test_a_wrong_label_among_few_recent_rows_is_not_blamed_on_the_columns():
    train, batch = blob_task([100] * 3, [100] * 3, gap=8)
    labels = np.append(2, batch.y[9::9])
    model = CSForest(100, coverage="overall", random_state=0).fit(*train)
    assert kinds(model.calibrate(batch.X[::9], labels).predict_batch(batch.X))["odd_rows"]
