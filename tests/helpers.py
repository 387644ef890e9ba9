"""Synthetic data and Monte Carlo bounds."""

from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from csforest.core import bags, method
from csforest.experiments.protocols import Dataset, Task


def blobs(counts, rng, gap=4.0, n_features=5):
    """Class k is a unit Gaussian, moved by `gap` along axis k."""
    y = np.repeat(np.arange(len(counts)), counts)
    X = rng.normal(size=(len(y), n_features))
    X[np.arange(len(y)), y] += gap
    return Dataset(X, y)


def blob_task(train, batch, seed=0, **shape):
    rng = np.random.default_rng(seed)
    return Task(blobs(train, rng, **shape), blobs(batch, rng, **shape))


class Grouped(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    groups: np.ndarray


def patients(counts, rng, sizes=10, first=0, mixed=False, gap=4.0):
    """`counts[k]` patients of class k, whose rows are far more alike than those of others.

    With `mixed`, each patient has rows of several classes instead. `sizes` may be a function.
    """
    of_patient = np.repeat(np.arange(len(counts)), counts)
    n_patients = len(of_patient)
    groups = np.repeat(np.arange(n_patients), sizes(n_patients) if callable(sizes) else sizes)
    y = rng.permutation(of_patient[groups]) if mixed else of_patient[groups]
    X = rng.normal(size=(n_patients, 5))[groups] + 0.3 * rng.normal(size=(len(y), 5))
    return Grouped(X + gap * np.eye(5)[y], y, groups + first)


def traffic(n_rows, kinds, seed):
    """A mixed table with integers, decimals, text, booleans, gaps and a `label` column."""
    rng = np.random.default_rng(seed)
    label = rng.choice(kinds, n_rows)
    k = pd.Series(label).map({"web": 0, "mail": 1, "scan": 2, "worm": 3}).to_numpy()
    protocol = np.array(["tcp", "udp", "tcp", "icmp"])[k]
    return pd.DataFrame(
        {
            "bytes": rng.integers(500, 2500, n_rows) + 1500 * k,
            "rate": np.round(rng.normal(3.0 * (k % 2), 1), 2),
            "wait": np.where(rng.random(n_rows) < 0.1, np.nan, np.round(rng.random(n_rows), 2)),
            "protocol": np.where(rng.random(n_rows) < 0.1, "tcp", protocol),
            "city": rng.choice(["Zürich", "Málaga", "São Paulo", "Orléans"], n_rows),
            "open": rng.random(n_rows) < 0.2 + 0.2 * k,
            "label": label,
        }
    )


def traffic_pair(n_rows=150):
    known = ["web", "mail", "scan"]
    return traffic(n_rows, known, 1), traffic(n_rows, [*known, "worm"], 2)


def margin(samples):
    """Three standard errors of the mean over the first axis."""
    samples = np.asarray(samples, float)
    return 3 * samples.std(axis=0, ddof=1) / np.sqrt(len(samples))


def misses(result, y):
    """The share of each known class that its sets miss."""
    return [1 - result.sets[y == label, k].mean() for k, label in enumerate(result.classes)]


TYPES = np.array(["B", "T/NK", "mono", "new"])


def cells(n_types, genes, seed):
    """Counts in which each type has ten marker genes."""
    import anndata

    rng, genes = np.random.default_rng(seed), np.array(genes)
    y = np.arange(80 * n_types) % n_types
    counts = sparse.csr_matrix(rng.poisson(0.2 + 2.5 * (genes // 10 == y[:, None])), dtype="f4")
    obs = pd.DataFrame(
        {"type": TYPES[y], "donor": np.arange(len(y)) // 2 + 999 * seed, "depth": seed}
    )
    obs.index = pd.Index([f"cell{seed}-{at}" for at in range(len(y))], dtype=object)
    data = anndata.AnnData(
        counts, obs=obs, var=pd.DataFrame(index=pd.Index([f"g{at}" for at in genes], dtype=object))
    )
    data.layers["log"], data.obsm["X_pca"] = (
        counts.log1p(),
        5 * np.eye(4)[y] + rng.normal(size=(len(y), 4)),
    )
    return data


def adapt(model, X, groups=None, freezing=False):
    """Run the method, and return what its steps gave one another."""
    seen = SimpleNamespace(calibration=None, bags=None)
    real = {
        name: getattr(bags, name) for name in ("grow_forests", "draw_scorer_bags", "plan_trees")
    }
    real["calibrate"] = method.calibrate

    def spy(name, field, place):
        def call(*given):
            result = real[name](*given)
            setattr(seen, field, result if place is None else given[place])
            return result

        return call

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bags, "grow_forests", spy("grow_forests", "data", 0))
        patch.setattr(bags, "draw_scorer_bags", spy("draw_scorer_bags", "bags", None))
        patch.setattr(bags, "plan_trees", spy("plan_trees", "split", 1))
        patch.setattr(method, "calibrate", spy("calibrate", "calibration", 1))
        batch = model._training.schema.read(X, "CSForest", groups)
        fitted, _, inputs = method.adapt(model._training, batch, model._settings(), freezing)
    return SimpleNamespace(
        **vars(seen),
        **vars(fitted),
        **vars(fitted.record),
        sample=inputs.batch,
        training=inputs.training,
    )


TOPICS = [
    "refund charge invoice fee payment billing overpaid receipt",
    "login password locked reset account username token signin",
    "parcel courier delivery tracking shipped address late package",
    "virus phishing hacked malware stolen breach scam fraud",
]
FILLERS = "please help my the is now again today very urgent hello thanks"


def tickets(counts, rng, n_words=4):
    """Texts in which class k has some words of its topic, some of any, and one of its own."""
    y, texts = np.repeat(np.arange(len(counts)), counts), []
    for k in y:
        own = "".join(rng.choice(list("abcdefghijklmnopqrstuvwxyz"), 6))
        words = [*rng.choice(TOPICS[k].split(), n_words), *rng.choice(FILLERS.split(), 4), own]
        texts.append(" ".join(rng.permutation(words)))
    return Dataset(texts, y)


def embedded(counts, rng, width=64, gap=4.0):
    """Vectors of unit length. Each class has a direction that is spread over all columns."""
    y = np.repeat(np.arange(len(counts)), counts)
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(width, width)))[0]
    X = rng.normal(size=(len(y), width)) + gap * axes[y]
    return Dataset(X / np.linalg.norm(X, axis=1, keepdims=True), y)


def onnx_text_model(folder, seed=0, most=32):
    """Write a model whose tokens have random vectors, laid out as the hub's are."""
    import json

    import onnx
    from tokenizers import Tokenizer, models, pre_tokenizers

    words = ["[PAD]", "[UNK]", *" ".join([*TOPICS, FILLERS]).split()]
    tokenizer = Tokenizer(models.WordLevel({w: at for at, w in enumerate(words)}, "[UNK]"))
    tokenizer.pre_tokenizer = pre_tokenizers.Whitespace()
    (folder / "onnx").mkdir(parents=True)
    tokenizer.save(str(folder / "tokenizer.json"))
    (folder / "config.json").write_text(json.dumps({"max_position_embeddings": most}))
    model = onnx.parser.parse_model("""<ir_version: 8, opset_import: ["" : 13]>
        lookup (int64[N, T] input_ids, int64[N, T] attention_mask) => (float[N, T, 24] tokens) {
            tokens = Gather(table, input_ids)
        }""")
    table = np.random.default_rng(seed).normal(size=(len(words), 24)).astype("f4")
    model.graph.initializer.append(onnx.numpy_helper.from_array(table, "table"))
    onnx.save(model, folder / "onnx" / "model.onnx")
    return dict(zip(words, table, strict=True))


def pictures(counts, rng):
    """Small noisy images. Class k is bright in one quarter."""
    from PIL import Image

    y, images = np.repeat(np.arange(len(counts)), counts), []
    for k in y:
        pixels = rng.integers(0, 120, (8, 8, 3), np.uint8)
        pixels[k // 2 * 4 :, k % 2 * 4 :][:4, :4] += 100
        images.append(Image.fromarray(pixels))
    return Dataset(images, y)


def write_image_folders(second_name="01.png"):
    """Write `train`, with a subfolder for each of two classes, and `batch`, with three classes."""
    rng = np.random.default_rng(0)
    for folder, counts in (("train", [50, 50]), ("batch", [30, 30, 30])):
        for at, (image, k) in enumerate(zip(*pictures(counts, rng), strict=True)):
            place = Path(folder, f"class {k}" if folder == "train" else "")
            place.mkdir(parents=True, exist_ok=True)
            image.save(place / (second_name if at == 1 else f"{at:02}.png"))
