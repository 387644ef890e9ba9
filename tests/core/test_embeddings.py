"""Coverage and power with texts, images and embeddings; and the calls that take them."""

import pickle

import dask.dataframe as dd
import huggingface_hub
import numpy as np
import pandas as pd
import pytest
from distributed import Client, get_worker

import csforest
from csforest import ACRF, BCOPS, CRF, DC, CSForest, InputError
from csforest.data.geometry import embedding_columns
from csforest.data.table import read_table
from csforest.embedding.ngrams import Ngrams
from csforest.scorers.coordinates import Embedding
from csforest.scorers.embeddings import mean_of_largest
from tests.helpers import TOPICS, embedded, margin, misses, onnx_text_model, pictures, tickets

pytestmark = pytest.mark.filterwarnings("ignore::csforest.CSForestWarning")
WORDS = " ".join(TOPICS).split()


def by_topic(texts):
    return [[text.split().count(word) for word in WORDS] for text in texts]


def task(draw=tickets, seed=0):
    rng = np.random.default_rng(seed)
    return draw([70, 70], rng), draw([50, 20, 30], rng)


def caught(result, y):
    return result.is_novel[y == 2].mean()


@pytest.mark.slow
@pytest.mark.parametrize("draw", [tickets, embedded])
@pytest.mark.parametrize("how", ["batch", "frozen", "exact"])
def test_coverage_and_power(draw, how):
    missed, found = [], []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        train, batch = draw([59, 59], rng), draw([80, 20, 40], rng)
        model = CSForest(60, calibration="exact" if how == "exact" else "jackknife")
        model.set_params(random_state=seed, n_jobs=1).fit(*train)
        if how == "frozen":
            model, batch = model.freeze(batch.X), draw([80, 20, 40], rng)
        result = model.predict_batch(batch.X, 0.1)
        missed.append(np.mean(misses(result, batch.y)))
        found.append(caught(result, batch.y))
    assert np.mean(missed) <= 0.1 + margin(missed)
    assert np.mean(found) > 0.75


@pytest.mark.slow
def test_the_scorers_for_embeddings_add_power(monkeypatch):
    def power():
        pairs = (task(lambda *a: embedded(*a, width=256), seed) for seed in range(4))
        model = CSForest(100, random_state=0)
        return np.mean([caught(model.fit(*t).predict_batch(b.X), b.y) for t, b in pairs])

    with_them = power()
    monkeypatch.setattr(Embedding, "fit", lambda *given: None)
    assert with_them > power() + 0.05


def test_ngrams_see_both_files_but_never_a_frozen_models_calibration_rows(monkeypatch):
    (train, batch), seen, real = task(), [], Ngrams.fit
    monkeypatch.setattr(Ngrams, "fit", lambda texts: (seen.append(set(texts)), real(seen[-1]))[1])
    CSForest(50).fit(*train).freeze(batch.X)
    assert seen == [set(batch.X), {*train.X, *batch.X}]  # the model, and its `reference_`


@pytest.mark.slow
def test_log_lines_that_repeat_keep_their_coverage():
    missed, found = [], []
    for seed in range(15):
        rng = np.random.default_rng(seed)
        lines = np.array(tickets([150] * 3, rng).X).reshape(3, -1)
        chances = 1 / np.arange(1, 151) ** 1.3
        y, truth = np.repeat([0, 1], 200), np.repeat([0, 1, 2], [300, 100, 60])
        X, batch = (
            lines[k, rng.choice(150, len(k), p=chances / chances.sum())] for k in (y, truth)
        )
        result = CSForest(60, random_state=seed, n_jobs=1).fit(X, y).predict_batch(batch)
        missed.append(np.mean(misses(result, truth)))
        found.append(caught(result, truth))
    assert np.mean(missed) <= 0.05 + margin(missed) and np.mean(found) > 0.9


def test_the_nearest_rows_equal_a_sort_and_their_products_are_exact():
    table = read_table(embedded([40, 40], np.random.default_rng(0)).X)
    vectors = Embedding.fit([table]).directions(table)
    products, ends, counts = (
        vectors @ vectors.T,
        np.array([0, 2, 2, 50, 80]),
        np.array([3, 3, 3, 5]),
    )
    np.testing.assert_array_equal(products, vectors.astype(float) @ vectors.T)
    mean_of_largest(products, ends, counts, found := np.empty((80, 4), np.float32))
    for run in (0, 2, 3):
        largest = np.sort(products[:, ends[run] : ends[run + 1]])[:, -counts[run] :]
        np.testing.assert_allclose(found[:, run], largest.mean(axis=1), atol=1e-6)
    assert np.isneginf(found[:, 1]).all()


def test_what_is_plainly_an_embedding():
    rng = np.random.default_rng(0)
    noise, mixed = (
        rng.normal(size=(300, 80)),
        rng.normal(size=(300, 20)) @ rng.normal(size=(20, 80)),
    )
    tables = [
        embedded([300], rng).X,
        mixed,
        noise,
        mixed.round().astype(int),
        mixed * 1.2 ** np.arange(80),
    ]
    assert [len(embedding_columns([read_table(X)])) for X in tables] == [64, 80, 0, 0, 0]


def test_text_is_told_from_codes_names_and_dates():
    rng, n = np.random.default_rng(0), np.arange(100)
    X = pd.DataFrame(
        {
            "ticket": tickets([100], rng).X,
            "chinese": ["".join(rng.choice(list("我的卡丢了请帮退款登录密码"), 9)) for _ in n],
            "log": [*(f"generating core.{i}" for i in range(80)), *tickets([20], rng).X],
            "level": rng.choice(["some college, no degree", "left school at sixteen"], 100),
            "id": [f"INV-2024-{i:05}" for i in n],
            "url": [f"https://example.org/help/my/page{i}" for i in n],
            "name": [f"{a} {b}" for a, b in rng.choice(WORDS, (100, 2))],
            "date": pd.date_range("2024-01-01", periods=100).strftime("%A %d %B %Y, %I:%M %p"),
        }
    )
    model = CSForest().fit(X, n % 2)
    assert model._training.schema.kinds == ["text"] * 3 + ["category"] * 5
    chosen = model.set_params(free_text=["name"])._suited_to(X)._training.schema.kinds
    assert [name for name, kind in zip(X, chosen, strict=True) if kind == "text"] == ["name"]
    with pytest.raises(InputError, match=r"no column 'tiket'\. Did you mean 'ticket'"):
        CSForest(free_text=["tiket"]).fit(X, n % 2)
    with pytest.raises(InputError, match="no column was taken for that"):
        CSForest(encoder=by_topic, free_text=[]).fit(X, n % 2)


def test_every_form_of_text_gives_one_result():
    (X, y), batch = task()
    model = CSForest(60, random_state=0)
    expected = model.fit(X, y).predict_batch(batch.X)
    assert "--encoder sentence-transformers/" in expected.findings()["remedy"][0]
    for form in (tuple, np.array, pd.Series, lambda texts: pd.DataFrame({"text": texts})):
        np.testing.assert_array_equal(
            model.fit(form(X), y).predict_p(form(batch.X)), expected.p_values
        )
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(model)).predict_p(batch.X), expected.p_values
    )


def test_chinese_and_missing_empty_or_very_long_texts_in_several_columns():
    def frame(part):
        signs = [("".join(chr(0x4E00 + sum(word.encode())) for word in t.split())) for t in part.X]
        odd = [None, "", "  ", "\ud800 !!", "long " * 9_000, *part.X[5:]]
        return pd.DataFrame({"body": signs, "note": pd.Series(odd, dtype=object), "size": 1.5})

    train, batch = task()
    result = CSForest(100, random_state=0).fit(frame(train), train.y).predict_batch(frame(batch))
    assert caught(result, batch.y) > 0.7 and np.mean(misses(result, batch.y)) < 0.2
    assert "cut_off" in set(result.findings()["kind"])


def test_a_useless_text_does_not_drown_the_other_columns():
    def frame(y, rng):
        texts = rng.permutation(tickets([len(y) // 4] * 4, rng).X)
        return pd.DataFrame(rng.normal(size=(len(y), 3)) + 5 * np.eye(3)[y]).assign(note=texts)

    rng, y, truth = np.random.default_rng(0), np.arange(300) % 2, np.arange(240) % 3
    result = CSForest(200, random_state=0).fit(frame(y, rng), y).predict_batch(frame(truth, rng))
    assert caught(result, truth) > 0.9


@pytest.mark.parametrize("kind", [CRF, BCOPS, DC, ACRF])
def test_the_baselines_read_text(kind):
    train, batch = task()
    model = kind(random_state=0).fit(*train)
    for encoder in (None, by_topic):
        guesses = model.set_params(encoder=encoder).predict(batch.X)
        assert (guesses == batch.y)[batch.y < 2].mean() > 0.9


def test_reasons_and_traits_give_training_examples():
    for draw, example in ((tickets, "“"), (embedded, "the row with index")):
        train, batch = task(draw)
        model = CSForest(100, random_state=0).fit(*train)
        result = model.predict_batch(batch.X)
        traits = [g.traits[-1].text for g in model.novel_groups(batch.X, result).groups]
        said = [*model.explain(batch.X, result)["reason"][result.is_novel], *traits]
        assert traits and all(f"nearest in training: {example}" in text for text in said)
        assert not any("column" in text or "derived" in text for text in said)


def test_images_as_objects_and_as_paths(tmp_path):
    train, batch = task(pictures)
    paths = [tmp_path / f"{at}.png" for at in range(240)]
    for image, path in zip([*train.X, *batch.X], paths, strict=True):
        image.save(path)
    model = CSForest(100, random_state=0)
    result = model.fit(*train).predict_batch(batch.X)
    assert caught(result, batch.y) > 0.9 and "pixels" in result.notes[0]
    frame = pd.DataFrame({"photo": paths})
    np.testing.assert_array_equal(
        model.fit(frame[:140], train.y).predict_p(frame[140:]), result.p_values
    )
    paths[-1].write_text("no image")
    assert "unreadable" in set(model.predict_batch(frame[140:]).findings()["kind"])
    paths[-1].unlink()
    with pytest.raises(InputError, match=r"Cannot read the image .*239\.png"):
        model.predict_batch(frame[140:])


def test_with_recent_rows_groups_and_neighbours():
    train, batch = task()
    model = CSForest(100, coverage="overall", n_neighbors=10, random_state=0)
    model.fit(*train, groups=np.arange(140) // 2)
    for _ in range(2):
        model.calibrate(batch.X[:70:2], batch.y[:70:2], groups=100 + np.arange(35))
    result = model.predict_batch(batch.X, groups=100 + np.arange(100) // 2)
    assert result.n_recent == 35 and caught(result, batch.y) > 0.8


@pytest.mark.parametrize("encoder", [None, by_topic, "folder"])
def test_a_frozen_model_keeps_its_encoder_and_refuses_another(tmp_path, encoder):
    (train, batch), rows = task(), task(seed=1)[1].X
    for name, seed in (("folder", 0), ("copy", 0), ("other", 1)):
        onnx_text_model(tmp_path / name, seed)
    (tmp_path / "copy/notes.txt").write_text("the same weights under another digest")
    given = tmp_path / encoder if encoder == "folder" else encoder
    frozen = CSForest(60, encoder=given, random_state=0).fit(*train).freeze(batch.X)
    frozen.save(path := tmp_path / "model")
    expected, loaded = (
        frozen.predict_p(rows),
        csforest.load(path, by_topic if callable(given) else None),
    )
    np.testing.assert_array_equal([loaded.predict_p([row])[0] for row in rows[:9]], expected[:9])
    loaded.save(path)
    for other in (tmp_path / "other", lambda texts: np.ones((len(texts), len(WORDS)))):
        with pytest.raises(InputError, match=r"is another|takes none"):
            csforest.load(path, other)
    if encoder == "folder":
        np.testing.assert_array_equal(
            csforest.load(path, tmp_path / "copy").predict_p(rows), expected
        )
        (given / "onnx/model.onnx").write_bytes((tmp_path / "other/onnx/model.onnx").read_bytes())
        with pytest.raises(InputError, match="made with revision"):
            csforest.load(path).predict(["a text that is in no cache"])
    elif encoder:
        with pytest.raises(InputError, match="Give it again"):
            csforest.load(path).predict(rows)


def test_a_model_file_causes_no_download(tmp_path, monkeypatch):
    train, batch = task()
    onnx_text_model(tmp_path / "folder")
    frozen = CSForest(60, encoder=tmp_path / "folder").fit(*train).freeze(batch.X)
    frozen.save(tmp_path / "model")
    frozen._model.schema.vectorizer.chosen.name = "no-one/no-model"
    frozen.save(tmp_path / "model")
    for name in ("model_info", "snapshot_download"):
        monkeypatch.setattr(huggingface_hub, name, lambda *_, **__: pytest.fail("downloaded"))
    with pytest.raises(InputError, match="pass --encoder no-one/no-model"):
        csforest.load(tmp_path / "model").predict(["a text that is in no cache"])


def test_a_small_reference_batch_gets_a_lasting_warning():
    train, batch = task()
    frozen = CSForest(60).fit(*train).freeze(batch.X[:10])
    assert "only 10 texts" in " ".join(frozen.predict_batch(batch.X).notes)


def test_partitions_give_the_same_result_and_encode_on_the_workers():
    def on_a_worker(texts):
        get_worker()
        return by_topic(texts)

    train, batch = (part._replace(X=pd.DataFrame({"text": part.X})) for part in task())
    parts, model = dd.from_pandas(batch.X, 3), CSForest(60, random_state=0).fit(*train)
    np.testing.assert_array_equal(model.predict_p(parts), model.predict_p(batch.X))
    expected = model.set_params(encoder=by_topic).predict_p(batch.X)
    with Client(processes=False, n_workers=1, dashboard_address=None):
        np.testing.assert_array_equal(
            model.set_params(encoder=on_a_worker).predict_p(parts), expected
        )
