"""An encoder that loads but is not the model gives no vectors, and leaves none in the cache."""

import json
import shutil

import huggingface_hub
import numpy as np
import onnx
import pytest
from tokenizers import Tokenizer, models

import csforest
from csforest import CSForest, InputError, Workspace
from csforest.embedding import encoders
from csforest.embedding.encoders import embedder_of
from csforest.embedding.onnx import OnnxTextModel
from tests.embedding.test_encoders import TEXTS, needs_models
from tests.helpers import onnx_text_model, tickets

pytestmark = pytest.mark.filterwarnings("ignore:The vectors of")
MINILM = "sentence-transformers/all-MiniLM-L6-v2"


def without_words(folder):
    Tokenizer(models.WordLevel({"[PAD]": 0, "[UNK]": 1}, "[UNK]")).save(f"{folder}/tokenizer.json")


def with_equal_weights(folder):
    model = onnx.load(path := folder / "onnx/model.onnx")
    table = np.ones_like(onnx.numpy_helper.to_array(model.graph.initializer[0]))
    model.graph.initializer[0].CopyFrom(onnx.numpy_helper.from_array(table, "table"))
    onnx.save(model, path)


@pytest.mark.parametrize(
    ("damage", "words"),
    [(without_words, "knows no words"), (with_equal_weights, "the same vector")],
)
def test_a_model_that_tells_nothing_apart_is_refused(tmp_path, damage, words):
    onnx_text_model(tmp_path)
    damage(tmp_path)
    with pytest.raises(InputError, match=words):
        embedder_of(tmp_path)("text", TEXTS)


def test_weights_that_are_drawn_at_each_load_are_refused(tmp_path, monkeypatch):
    for seed, name in enumerate("ab"):
        onnx_text_model(tmp_path / name, seed)
    loads = (OnnxTextModel(embedder_of(tmp_path / name).checkpoint) for name in "ab")
    monkeypatch.setattr(encoders, "_load", lambda *_: next(loads))
    with pytest.raises(InputError, match="another vector each time"):
        embedder_of(tmp_path / "a")("text", TEXTS)


def test_vectors_that_are_not_finite_are_not_kept():
    answers = iter([np.nan, 1])
    embedder = embedder_of(lambda texts: np.full((len(texts), 2), next(answers)))
    with pytest.raises(InputError, match="not finite"):
        embedder("text", TEXTS)
    assert (embedder("text", TEXTS).matrix == 1).all()


def test_a_download_that_lacks_files_is_completed_once_and_its_vectors_are_not_used(
    tmp_path, monkeypatch
):
    onnx_text_model(folder := tmp_path / ("0" * 40))
    asked = []

    def snapshot_download(*_, **__):
        asked.append(1)
        (folder / "sentence_bert_config.json").write_text(json.dumps({"max_seq_length": 1}))
        return folder

    def offline(*_, **__):
        raise OSError

    files = [type("File", (), {"rfilename": "onnx/model.onnx"})]
    hub = {
        "try_to_load_from_cache": lambda *_, **__: str(folder / "config.json"),
        "cached_assets_path": lambda _: tmp_path,
        "snapshot_download": snapshot_download,
        "model_info": offline,
    }
    for name, function in hub.items():
        monkeypatch.setattr(huggingface_hub, name, function)
    partial = embedder_of("some/model")("text", TEXTS).matrix
    info = type("Info", (), {"siblings": files})
    monkeypatch.setattr(huggingface_hub, "model_info", lambda *_, **__: info)
    encoders._loaded.cache_clear()
    whole = embedder_of("some/model")("text", TEXTS).matrix
    n_asked = len(asked)
    embedder_of("some/model")
    assert (whole[0] != partial[0]).all() and 0 < n_asked == len(asked)


@pytest.mark.findings("cut_off", "repeats")
def test_a_frozen_model_refuses_a_copy_that_reads_more_and_keeps_its_prefix(tmp_path):
    for name, most in (("own", 32), ("longer", 256)):
        onnx_text_model(tmp_path / name, most=most)
    shutil.copytree(tmp_path / "own", tmp_path / "copy")
    (tmp_path / "copy/notes.txt").write_text("another revision")
    encoder, rng = f"{tmp_path / 'own'}?prefix=refund ", np.random.default_rng(0)
    found = embedder_of(encoder)("text", ["login"]).matrix
    plain = embedder_of(tmp_path / "own")("text", ["login", "refund login"]).matrix
    assert (found == plain[1]).all() and (found != plain[0]).all()
    model = CSForest(60, encoder=encoder, random_state=0).fit(*tickets([60, 60], rng))
    (frozen := model.freeze(batch := tickets([40, 40], rng)[0])).save(tmp_path / "m")
    for given in (None, tmp_path / "own", tmp_path / "copy"):
        loaded = csforest.load(tmp_path / "m", given)
        np.testing.assert_array_equal(loaded.predict_p(batch), frozen.predict_p(batch))
    for given in (tmp_path / "longer", f"{tmp_path / 'own'}?prefix=parcel "):
        with pytest.raises(InputError, match="is another"):
            csforest.load(tmp_path / "m", given)


def test_a_workspace_keeps_the_prefix(tmp_path):
    onnx_text_model(tmp_path / "own")
    model = CSForest(60, encoder=f"{tmp_path / 'own'}?prefix=refund ")
    Workspace.create(tmp_path / "ws", *tickets([60, 60], np.random.default_rng(0)), model)
    shutil.rmtree(tmp_path / "own")
    assert Workspace(tmp_path / "ws")._records.setup.embedder.prefix == "refund "


@needs_models
@pytest.mark.parametrize("fault", ["tokenizer", "keys"])
def test_a_real_model_with_a_part_missing_is_refused(tmp_path, fault):
    from safetensors.numpy import load_file, save_file

    shutil.copytree(embedder_of(MINILM).checkpoint.folder, folder := tmp_path / "model")
    if fault == "tokenizer":
        for path in [*folder.glob("tokenizer*"), *folder.glob("vocab*")]:
            path.unlink()
    else:
        weights = load_file(path := folder / "model.safetensors")
        save_file({f"other.{name}": own for name, own in weights.items()}, path)
    with pytest.raises(InputError, match="Cannot run the encoder"):
        embedder_of(folder)("text", TEXTS)
