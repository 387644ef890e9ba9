"""The table of labelled rows: each has its latest label, and the order of calls is no matter."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from csforest import CSForest, InputError, load
from tests.helpers import adapt, blob_task, blobs, margin, tickets

pytestmark = pytest.mark.findings("learned", "new_classes", "recent", "few_trees")
TRAIN, BATCH = blob_task([60, 60], [60, 60, 60], gap=6)
NEW, RANDOM = BATCH.take(np.arange(120, 140)), blobs([25] * 3, np.random.default_rng(1), gap=6)


def fitted(train=TRAIN, **options):
    return CSForest(40, random_state=0, n_jobs=1, **options).fit(*train)


def texts(result, kind):
    return [finding.text for finding in result.all_findings() if finding.kind == kind]


def sizes(model):
    training = model._training
    return dict(zip(training.classes.tolist(), np.bincount(training.labels), strict=True))


def test_a_misspelt_class_is_corrected_in_picked_and_in_random_rows():
    model = fitted(coverage="overall")
    for name in (7, 2):
        model.learn(NEW.X, [name] * 20).calibrate(RANDOM.X, np.where(RANDOM.y == 2, name, RANDOM.y))
    right = fitted(coverage="overall").learn(*NEW).calibrate(*RANDOM)
    assert model.classes_.tolist() == [0, 1, 2]
    np.testing.assert_array_equal(model.predict_p(BATCH.X), right.predict_p(BATCH.X))


@pytest.mark.parametrize("first", ["fit", "learn", "calibrate"])
@pytest.mark.parametrize("second", ["learn", "calibrate"])
@pytest.mark.parametrize("form", ["numbers", "rounded", "texts"])
def test_a_row_has_its_latest_label_however_it_came(first, second, form):
    rng = np.random.default_rng(0)
    train, rows = (tickets(n, rng) if form == "texts" else blobs(n, rng) for n in ([30, 30], [8]))
    if first == "fit":
        both = np.concatenate([train.X, rows.X])
        model = fitted((both.tolist() if form == "texts" else both, [*train.y, *[1] * 8]))
    else:
        model = getattr(fitted(train), first)(rows.X, [1] * 8)
    assert sizes(model) == {0: 30, 1: 38}
    getattr(model, second)(rows.X.round(4) if form == "rounded" else rows.X, rows.y)
    assert sizes(model) == {0: 38, 1: 30}


def test_a_row_keeps_how_it_was_chosen_when_its_label_changes():
    model = fitted(coverage="overall").calibrate(*RANDOM)
    assert model._training.n_recent == 50
    model.learn(RANDOM.X[50:], ["worm"] * 25)
    assert model._training.n_recent == 75 and not model._training.is_picked.any()


def test_rows_that_are_equal_by_chance_keep_their_own_labels():
    rng = np.random.default_rng(0)
    X = rng.integers(0, 2, (400, 3))
    model = fitted((X, X[:, 0])).learn(X[:6], ["other"] * 6)
    assert sizes(model) == {0: (X[:, 0] == 0).sum(), 1: X[:, 0].sum(), "other": 6}


def test_a_class_that_is_renamed_whole_is_gone():
    model = fitted().learn(TRAIN.X[60:], ["b"] * 60)
    assert sizes(model) == {0: 60, "b": 60}
    with pytest.raises(InputError, match="replace those of all the training rows"):
        model.learn(TRAIN.X, np.arange(120) + 5)
    assert sizes(model) == {0: 60, "b": 60}


def test_random_rows_of_a_class_calibrate_once_it_is_learned():
    model = fitted(coverage="overall").calibrate(*RANDOM)
    assert "'2' (25)" in texts(model.predict_batch(BATCH.X), "new_classes")[0]
    result = model.learn(*NEW).predict_batch(BATCH.X)
    assert result.reference.counts().tolist() == [25, 25, 25]
    assert not texts(result, "new_classes") and not texts(result, "recent")


def test_small_lessons_add_up():
    model = fitted().learn(NEW.X[:4], ["worm"] * 4)
    assert "fewer than 5 rows: 'worm'" in texts(model.predict_batch(BATCH.X[:120]), "learned")[0]
    for start in (4, 8, 12):
        model.learn(NEW.X[start : start + 4], ["worm"] * 4)
    assert sizes(model)["worm"] == 16
    assert texts(model.predict_batch(BATCH.X), "learned") == ["Learned as new classes: 'worm'."]


def test_a_class_of_random_rows_alone_keeps_some_to_train_on_in_the_exact_mode():
    model = fitted(coverage="overall", calibration="exact").calibrate(*RANDOM)
    seen = adapt(model.learn(RANDOM.X[50:], RANDOM.y[50:]), BATCH.X)
    assert seen.split.sizes[2].sum() > 10 and seen.reference.counts()[2] > 0


@pytest.mark.findings("drift", "repeats")
def test_the_promise_leaves_out_a_topic_that_was_learned_under_a_known_name(tmp_path):
    model = fitted().learn(NEW.X, [1] * 20)
    model.freeze(BATCH.X).save(tmp_path / "model")
    for each in (model, load(tmp_path / "model")):
        promise = each.predict_batch(BATCH.X).promise
        assert "For '1', that holds only for rows like the first training rows" in promise
        assert "is proved" not in promise
    model.calibrate(RANDOM.X, np.minimum(RANDOM.y, 1))
    assert "holds only" not in model.predict_batch(BATCH.X).promise
    assert "is proved" in fitted().learn(*TRAIN).predict_batch(BATCH.X).promise


@pytest.mark.slow
@pytest.mark.findings("drift", "unexplained", "overlap")
@pytest.mark.parametrize("n_new", [0, 150])
def test_reviewed_rows_that_calibrate_get_a_warning_and_random_ones_do_not(n_new):
    told = {"reviewed": [], "random": [], "random and known": [], "of another batch": []}
    for seed in range(8):
        train, batch = blob_task([150] * 3, [300, 200, 100, n_new], seed)
        rng, model = np.random.default_rng(seed), CSForest(200, coverage="overall", random_state=0)
        result = model.fit(*train).predict_batch(batch.X)
        chosen = {
            "reviewed": batch.take(model.to_review(batch.X, result, 60)),
            "random": batch.take(rng.permutation(len(batch.y))[:150]),
            "random and known": batch.take(rng.permutation(600)[:150]),
            "of another batch": blobs([75, 50, 25, 99], rng),
        }
        for name, rows in chosen.items():
            found = model.fit(*train).calibrate(*rows).predict_batch(batch.X).all_findings()
            told[name].append(any(finding[:2] == ("recent", "warning") for finding in found))
    assert np.mean(told.pop("reviewed")) >= 0.85
    assert sum(map(sum, told.values())) == 0


@pytest.mark.slow
@pytest.mark.findings("drift")
def test_coverage_holds_when_a_class_is_learned_from_the_random_rows_themselves():
    missed, alone = [], []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        train, random, batch = (blobs(n, rng) for n in ([80, 80], [30, 40, 20], [90, 120, 60]))
        model = CSForest(60, coverage="overall", random_state=seed, n_jobs=1).fit(*train)
        model.calibrate(*random).learn(random.X[70:], random.y[70:])
        sets, own = model.predict_set(batch.X, 0.1), batch.y[:, None] == np.arange(3)
        missed.append(1 - sets[own].mean())
        alone.append((sets == own).all(axis=1)[210:].mean())
    assert np.mean(missed) <= 0.1 + margin(missed) and np.mean(alone) > 0.7


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::csforest.CSForestWarning")
@pytest.mark.parametrize("calibration", ["jackknife", "exact"])
def test_a_learned_class_with_enough_random_rows_is_covered_when_it_fills_the_batch(
    calibration, tmp_path
):
    missed, wrong = [], []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        sizes = [60, 60], [0, 0, 30], [40, 40, 25], [5, 5, 150]
        train, picked, random, batch = (blobs(n, rng, gap=6) for n in sizes)
        model = CSForest(100, coverage="overall", calibration=calibration, random_state=seed)
        sets = model.fit(*train).learn(*picked).calibrate(*random).predict_set(batch.X, 0.1)
        missed.append(1 - sets[10:, 2].mean())
        wrong.append(sets[:10, 2].mean())
    assert np.mean(missed) <= 0.1 + margin(missed) and np.mean(wrong) < 0.1
    (frozen := model.freeze(batch.X)).save(tmp_path / "model")
    stored = load(tmp_path / "model").predict_p(BATCH.X)
    np.testing.assert_array_equal(stored, frozen.predict_p(BATCH.X))


# Calls that do not contradict one another. They share rows, and some have too few of a name.
KINDS = np.random.default_rng(2).choice(list("xyz"), 400)
ROWS = pd.DataFrame(np.vstack([TRAIN.X, BATCH.X, RANDOM.X])).add_prefix("x")
ROWS = ROWS.assign(kind=KINDS[: len(ROWS)], label=np.r_[TRAIN.y, BATCH.y, RANDOM.y])
lessons = st.lists(st.sampled_from([*range(0, 375, 9), *range(240, 250)]), min_size=1, unique=True)


def after(calls):
    model = fitted((ROWS[:120].drop(columns="label"), ROWS["label"][:120]), coverage="overall")
    for method, rows in calls:
        getattr(model, method)(ROWS.iloc[rows], ROWS["label"].iloc[rows])
    return model.predict_batch(ROWS[120:300])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::csforest.CSForestWarning")
@settings(max_examples=30)
@given(st.lists(lessons, max_size=3), st.integers(0, 2), st.data())
def test_repeating_or_reordering_calls_changes_nothing_if_the_same_sample_is_last(picks, n, data):
    samples = [list(range(290, 375)), list(range(100, 330, 3))][:n]
    calls = [*(("learn", rows) for rows in picks), *(("calibrate", rows) for rows in samples)]
    again = data.draw(st.lists(st.sampled_from(calls), max_size=3)) if calls else []
    shuffled = data.draw(st.permutations([*calls, *again]))
    if samples and [rows for name, rows in shuffled if name == "calibrate"][-1] != samples[-1]:
        shuffled.append(calls[-1])
    first, second = after(calls), after(shuffled)
    np.testing.assert_array_equal(first.p_values, second.p_values)
    assert first.classes.tolist() == second.classes.tolist()
    assert (first.promise, first.all_findings()) == (second.promise, second.all_findings())
