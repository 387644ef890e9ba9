"""Images as instruments save them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image

import csforest
from csforest import CSForest
from csforest.embedding import pictures as module
from csforest.embedding.pictures import Picture, scale_of, upright
from tests.helpers import pictures, write_image_folders

RAMP = np.linspace(0, 1, 10_000).reshape(100, 100)


def as_pictures(*arrays):
    return [Picture.of(Image.fromarray(own)) for own in arrays]


@pytest.mark.parametrize(
    ("arrays", "scale"),
    [
        ([np.uint8(RAMP * 100)], None),
        ([np.uint16(RAMP * 200), np.uint16(RAMP * 900)], (0, 1023)),
        ([np.uint16(np.where(RAMP < 1, RAMP * 4000, 65535))], (0, 4095)),  # with a hot pixel
        ([np.uint16(RAMP * 65535)], (0, 65535)),
        ([np.float32(RAMP / 2)], (0, 1)),
        ([np.float32(RAMP / 2), np.float32(RAMP * 200)], (0, 255)),
        ([np.float32(RAMP * 6 - 3)], (-4, 4)),
        ([np.int32(RAMP * 3000 - 1000)], (-1024, 2047)),
    ],
)
def test_a_set_of_images_has_one_scale(arrays, scale):
    assert scale_of(as_pictures(*arrays)) == scale


@pytest.mark.findings("encoder")
def test_a_frozen_model_keeps_the_scale_and_tells_dim_images_from_bright_ones(tmp_path):
    rng = np.random.default_rng(0)

    def draw(n_each):
        y = np.repeat([0, 1], n_each)
        arrays = [rng.integers(0, 30, (8, 8)) + 100 * k * np.eye(8) for k in y]
        return [Image.fromarray(np.uint16(own)) for own in arrays], y

    frozen = CSForest(60, random_state=0).fit(*draw(60)).freeze(draw(40)[0])
    frozen.save(tmp_path / "model")
    (X, y), loaded = draw(20), csforest.load(tmp_path / "model")
    result = loaded.predict_batch(X)
    assert (result.sets == np.eye(2, dtype=bool)[y]).all(axis=1).mean() > 0.8
    np.testing.assert_array_equal(result.p_values, frozen.predict_p(X))
    np.testing.assert_array_equal(loaded.predict_p(X[:1]), result.p_values[:1])


def test_embed_keeps_the_levels_of_ten_bits(run):
    Path("images").mkdir()
    Image.fromarray(np.uint16(RAMP * 1000)).save("images/a.tif")
    for more, top in (([], 1000 / 1023), (["--white", 4095], 1000 / 4095)):
        assert "is white" in run("embed", "images", "-o", "out.csv", *more).err
        assert pd.read_csv("out.csv").iloc[0, 1:].max() == pytest.approx(255 * top, rel=0.03)


@pytest.mark.parametrize("name", ["a.jpg", "a.png", "a.gif", "deep.tif"])
def test_a_huge_image_is_reduced_before_it_is_converted(tmp_path, monkeypatch, name):
    array = np.uint16(RAMP * 65535) if name == "deep.tif" else np.uint8(RAMP * 255)
    Image.fromarray(array).save(tmp_path / name)
    monkeypatch.setattr(module, "_MOST_PIXELS", 2_500)
    image = upright(tmp_path / name)
    assert image.size == (25, 25) and np.mean(image) == pytest.approx(127, abs=4)


@pytest.mark.findings("known_only")
def test_an_image_that_cannot_be_read_is_never_accepted(run):
    write_image_folders()
    dark = pictures([1], np.random.default_rng(0)).X[0].point(lambda _: 0)
    for at in range(30):  # their vectors are zero, as an unread image's is
        dark.save(f"train/class 0/dark{at}.png", dpi=(at + 1, 1))
    Path("batch/00.png").write_bytes(b"cut short")
    run("predict", "train", "batch", "--trees", 60, "--max-error", 0.5, "-o", "out.csv")
    run("init", "ws", "train", "--trees", 60)
    run("add", "ws", "batch")
    assert csforest.Workspace("ws")[-1].result.decide(0.5)["confidence"].iloc[0] == 0
    out = pd.read_csv("out.csv")
    assert (
        out["confidence"][0] == 0 and not out["accepted"][0] and out["accepted"][1:60].mean() > 0.5
    )
