"""Encoders, their cache, and what they refuse. Nothing here needs a network."""

import json
import os
import pickle
import sys
from pathlib import Path

import huggingface_hub
import numpy as np
import onnx
import pytest
from sklearn.feature_extraction.text import TfidfVectorizer

from csforest import InputError
from csforest.embedding import encoders, ngrams
from csforest.embedding.encoders import embedder_of
from csforest.embedding.onnx import OnnxTextModel
from csforest.embedding.pictures import Picture
from csforest.errors import Notice
from tests.helpers import onnx_text_model, pictures, tickets

pytestmark = pytest.mark.filterwarnings("ignore:The vectors of")
TEXTS = ["refund my fee", "login", "refund my fee", "parcel late " * 40]


@pytest.fixture
def seen(monkeypatch):
    """The texts that reach an ONNX model."""
    texts, real = [], OnnxTextModel.__call__
    monkeypatch.setattr(OnnxTextModel, "__call__", lambda m, t: (texts.extend(t), real(m, t))[1])
    return texts


@pytest.mark.parametrize(
    ("config", "pool"),
    [
        (None, lambda rows: rows.mean(axis=0)),
        ({"pooling_mode_cls_token": True, "pooling_mode_mean_tokens": False}, lambda rows: rows[0]),
        ({"pooling_mode_max_tokens": True}, lambda rows: rows.max(axis=0)),
        ({"pooling_mode": "lasttoken"}, lambda rows: rows[-1]),
    ],
)
def test_an_onnx_model_pools_as_its_files_say_without_pytorch(tmp_path, monkeypatch, config, pool):
    table = onnx_text_model(tmp_path)
    if config:
        (tmp_path / "pool").mkdir()
        (tmp_path / "pool/config.json").write_text(json.dumps(config))
        modules = [{"type": "sentence_transformers.models.Pooling", "path": "pool"}]
        (tmp_path / "modules.json").write_text(json.dumps(modules))
    monkeypatch.setitem(sys.modules, "torch", None)
    expected = [pool(np.array([table[word] for word in text.split()[:32]])) for text in TEXTS]
    for source in (tmp_path, tmp_path / "onnx/model.onnx"):
        found = embedder_of(source)("text", TEXTS)
        np.testing.assert_allclose(found.matrix, expected, atol=1e-5)
        assert found.is_cut.tolist() == [False, False, False, True]


def test_items_are_encoded_once_for_each_revision(tmp_path, seen):
    for name, seed in (("a", 0), ("copy", 0), ("b", 1)):
        onnx_text_model(tmp_path / name, seed)
    with pytest.warns(Notice, match=f"kept in {os.environ['CSFOREST_CACHE']}.*or to off"):
        first = embedder_of(tmp_path / "a")("text", TEXTS)
    assert sorted(seen) == sorted(set(TEXTS))
    again = embedder_of(tmp_path / "copy")("text", TEXTS)
    assert len(seen) == 3 and (again.matrix == first.matrix).all() and again.is_cut[-1]
    assert (embedder_of(tmp_path / "b")("text", TEXTS).matrix != first.matrix).all()


def test_the_cache_can_be_off_or_damaged(tmp_path, monkeypatch, seen):
    onnx_text_model(tmp_path / "a")
    expected = embedder_of(tmp_path / "a")("text", TEXTS).matrix
    (file,) = Path(os.environ["CSFOREST_CACHE"]).iterdir()
    file.write_bytes(b"not a database" * 100)
    with pytest.warns(Notice, match="Cannot use the cache"):
        assert (embedder_of(tmp_path / "a")("text", TEXTS).matrix == expected).all()
    monkeypatch.setenv("CSFOREST_CACHE", "off")
    monkeypatch.chdir(tmp_path)
    embedder = embedder_of("a")
    embedder("text", TEXTS), embedder("text", TEXTS)
    assert len(seen) == 9 and [path.name for path in tmp_path.iterdir()] == ["a"]
    assert (pickle.loads(pickle.dumps(embedder))("text", TEXTS).matrix == expected).all()


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"pytorch_model.bin": ""}, "only pickled weights"),
        ({}, "no model.safetensors"),
        ({"model.safetensors": "", "config.json": '{"auto_map": {}}'}, "would run code"),
        ({"model.safetensors": "", "modules.json": '[{"type": "own.Module"}]'}, "would run code"),
        (
            {
                "model.safetensors": "",
                "modules.json": '[{"type": "sentence_transformers.models.Dense", "path": "d"}]',
                "d/config.json": '{"activation_function": "torch.nn.Tanh"}',
                "d/pytorch_model.bin": "",
            },
            "only pickled weights",
        ),
        ({"model.safetensors": "", "config.json": "{"}, "Cannot read the encoder"),
    ],
)
def test_a_folder_that_is_unsafe_or_broken(tmp_path, files, message):
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=message):
        embedder_of(tmp_path)


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    (tmp_path / "model.safetensors").touch()
    monkeypatch.setitem(sys.modules, "torch", None)
    with pytest.raises(InputError, match=r'pip install "\.\[models\]"'):
        embedder_of(tmp_path)("text", TEXTS)


@pytest.mark.parametrize(("status", "message"), [(404, "Check the spelling"), (None, "network")])
def test_a_wrong_name_and_no_network(monkeypatch, status, message):
    def refuse(*_, **__):
        error = OSError("refused")
        error.response = type("Response", (), {"status_code": status})
        raise error

    monkeypatch.setattr(huggingface_hub, "model_info", refuse)
    with pytest.raises(InputError, match=message):
        embedder_of("no-one/no-model")
    with pytest.raises(InputError, match="is no folder"):
        embedder_of("./models/that/are/not/there")


@pytest.mark.parametrize(
    "function", [lambda t: np.ones(len(t)), lambda t: [[np.nan]] * len(t), lambda t: t]
)
def test_a_function_must_give_a_finite_matrix(function):
    with pytest.raises(InputError, match="The encoder"):
        embedder_of(function)("text", TEXTS)


@pytest.mark.parametrize(
    ("signature", "body", "width"),
    [
        ("(float16[N, 3, 6, 10] x) => (float16[N, 3, 6, 10] y)", "y = Identity(x)", 3),
        ("(uint8[2, 6, 10, 3] x) => (float[2, 6, 10, 3] y)", "y = Cast<to = 1>(x)", 3),
        (
            "(float[N, 3, 4, 4] x) => (float[N, 4, 12] y)",
            "s = Constant<value = int64[3] {-1, 4, 12}>()\ny = Reshape(x, s)",
            12,
        ),
    ],
)
def test_onnx_images_of_any_type_and_shape_are_pooled(tmp_path, signature, body, width):
    graph = f'<ir_version: 8, opset_import: ["" : 13]> g {signature} {{ {body} }}'
    onnx.save(onnx.parser.parse_model(graph), tmp_path / "m.onnx")
    items = list(map(Picture.of, pictures([3], np.random.default_rng(0)).X))
    found = embedder_of(tmp_path / "m.onnx")("image", items).matrix
    assert found.shape == (3, width) and len(np.unique(found, axis=0)) == 3


def test_ngrams_equal_those_of_scikit_learn():
    texts = sorted(tickets([30, 30], np.random.default_rng(0)).X)
    ours = ngrams.Ngrams.fit(texts)
    options = {"ngram_range": (1, 2)}, {"analyzer": "char_wb", "ngram_range": (3, 5)}
    for own, counts, how in zip(
        ours.vocabularies, ngrams._both_counts(texts), options, strict=True
    ):
        theirs = TfidfVectorizer(sublinear_tf=True, min_df=2, **how).fit(texts)
        expected = theirs.transform(texts)[:, [theirs.vocabulary_[term] for term in own.terms]]
        assert len(own.terms) == len(theirs.vocabulary_)
        np.testing.assert_allclose(own.tf_idf(*counts).toarray(), expected.toarray(), atol=1e-6)


def test_a_texts_ngram_vector_does_not_depend_on_its_company_or_on_the_order_of_fitting():
    texts = tickets([40, 40], np.random.default_rng(0)).X
    together = ngrams.Ngrams.fit(texts)("text", texts).matrix
    other = ngrams.Ngrams.fit(texts[::-1] + texts[:9])
    np.testing.assert_array_equal([other("text", [text]).matrix[0] for text in texts], together)


def test_words_in_any_script():
    assert ngrams.words_of("Can't PAY, café!") == ["can", "t", "pay", "café"]
    assert ngrams.words_of("退款，ok") == ["退", "款", "ok"]
    assert ngrams.words_of("मेरा कार्ड।") == ["मेरा", "कार्ड"]


needs_models = pytest.mark.skipif(
    not os.environ.get("CSFOREST_MODELS"), reason="set CSFOREST_MODELS=1 to download real models"
)


@needs_models
def test_real_text_models_agree_with_their_library():
    from sentence_transformers import SentenceTransformer

    name, texts = "sentence-transformers/all-MiniLM-L6-v2", ["My card is lost", "word " * 600]
    found, expected = embedder_of(name)("text", texts), SentenceTransformer(name).encode(texts)
    np.testing.assert_allclose(found.matrix, expected, atol=1e-5)
    assert found.is_cut.tolist() == [False, True]
    by_onnx = embedder_of("Xenova/all-MiniLM-L6-v2")("text", texts).matrix[0]
    np.testing.assert_allclose(by_onnx / np.linalg.norm(by_onnx), expected[0], atol=1e-4)


@needs_models
def test_a_real_image_model_agrees_with_its_library():
    import transformers

    name, images = "facebook/dinov2-small", pictures([1, 1], np.random.default_rng(0)).X
    found = embedder_of(name)("image", list(map(Picture.of, images))).matrix
    prepared = transformers.AutoImageProcessor.from_pretrained(name)(images, return_tensors="pt")
    expected = transformers.AutoModel.from_pretrained(name)(**prepared).pooler_output
    np.testing.assert_allclose(found, expected.detach(), atol=1e-3)
    encoders._loaded.cache_clear()
