from pathlib import Path

import numpy as np
import onnx
import pandas as pd
import pillow_heif
import pytest
from PIL import Image

from csforest.embedding import pictures
from tests.cli.test_predict import error_rates


def read_image(path, size):
    return pictures.pixels([pictures.upright(path)], size, size)[0]


def write_images(folder, images, labels):
    for at, (pixels, label) in enumerate(zip(images, labels, strict=True)):
        (Path(folder) / str(label)).mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels).save(f"{folder}/{label}/{at}.png")


def test_grey_deep_transparent_and_rotated_images(tmp_path):
    upright = np.array([[0, 60], [120, 255]], np.uint8)
    turned, tag = Image.fromarray(np.rot90(upright)), Image.Exif()
    tag[0x0112] = 6
    turned.save(tmp_path / "turned.png", exif=tag)
    Image.fromarray(upright).save(tmp_path / "grey.png")
    Image.fromarray(upright.astype(np.uint16) * 257).save(tmp_path / "deep.png")
    Image.fromarray(np.dstack([upright * 0] * 3 + [255 - upright])).save(tmp_path / "alpha.png")
    for path in tmp_path.iterdir():
        np.testing.assert_array_equal(read_image(path, 2), np.dstack([upright] * 3), path.name)


@pytest.fixture
def folder(run):
    write_images("images", np.full((2, 5, 5, 3), [255, 0, 51], np.uint8), ["cat", "dog"])
    Path("images/dog/broken.jpg").write_text("not an image")
    graph = """<ir_version: 8, opset_import: ["" : 13]>
        mean (float[N, 3, 8, 8] input) => (float[N, 3, 1, 1] pooled, float[N, 3, 8, 8] negated) {
            pooled = GlobalAveragePool(input)
            negated = Neg(input)
        }"""
    onnx.save(onnx.parser.parse_model(graph), "model.onnx")


def test_raw_pixels_with_labels_and_ids(run, folder):
    status, out, err = run("embed", "images", "--size", 1)
    assert status == 0
    assert out == "path,label,f0,f1,f2\ncat/0.png,cat,255,0,51\ndog/1.png,dog,255,0,51\n"
    assert "broken.jpg" in err


@pytest.mark.parametrize(
    ("extra", "expected"),
    [
        ([], [(1 - 0.485) / 0.229, -0.456 / 0.224, (0.2 - 0.406) / 0.225]),
        (["--mean", "0.5", "--std", "0.5", "--model-output", "negated"], [-1, 1, 0.6]),
    ],
)
def test_a_model_gets_normalised_images(run, folder, extra, expected):
    run("embed", "images", "--model", "model.onnx", "-o", "f.parquet", *extra)
    np.testing.assert_allclose(pd.read_parquet("f.parquet").iloc[:, 2:], [expected] * 2, rtol=1e-5)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (["--model", "images"], "no model.safetensors or model.onnx"),
        (["--model", "model.onnx", "--size", 9], "Check --size"),
        (["--model", "model.onnx", "--model-output", "poled"], "mean 'pooled'"),
        (["--std", "0"], "--std takes"),
    ],
)
def test_mistakes(run, folder, extra, message):
    status, _, err = run("embed", "images", *extra)
    assert status == 2
    assert message in err


@pytest.mark.slow
def test_cifar_images_through_a_network_and_predict(run, data_folder):
    with np.load(data_folder / "cifar10_images.npz") as data:
        X, y = data["X"], data["y"]
    known = np.concatenate([np.flatnonzero(y == k)[:50] for k in (1, 6)])
    new = np.concatenate([np.flatnonzero(y == k)[50:80] for k in (1, 6, 7)])
    network = ["--model", data_folder / "efficientnet_lite0.onnx", "--mean", 0.498, "--std", 0.502]
    for name, rows in (("train", known), ("batch", new)):
        write_images(name, X[rows], y[rows])
        run("embed", name, *network, "-o", f"{name}.parquet")
    _, out, err = run("predict", "train.parquet", "batch.parquet", "--label", "label")
    assert out.startswith("path,status,labels,p_1,p_6,group\n1/")
    assert max(error_rates(err)) < 0.2


def test_linked_folders_float_tiffs_and_heic(run, folder):
    Path("elsewhere").mkdir()
    Image.fromarray(np.full((5, 5), 51, np.float32)).save("elsewhere/0.tiff")
    pillow_heif.from_pillow(Image.new("RGB", (16, 16), (51, 51, 51))).save("elsewhere/1.heic")
    Path("images/eel").symlink_to(Path("elsewhere").resolve())
    Path("images/cat/loop").symlink_to(Path("images").resolve())
    run("embed", "images", "--size", 1, "-o", "f.csv")
    table = pd.read_csv("f.csv")
    assert table["label"].tolist() == ["cat", "dog", "eel", "eel"]
    np.testing.assert_allclose(table.iloc[2:, 2:], 51, atol=2)


def test_a_model_with_channels_last_and_a_fixed_batch_size(run, folder):
    graph = """<ir_version: 8, opset_import: ["" : 13]>
        same (float[5, 8, 8, 3] input) => (float[5, 8, 8, 3] map) { map = Identity(input) }"""
    onnx.save(onnx.parser.parse_model(graph), "model.onnx")
    run("embed", "images", "--model", "model.onnx", "--mean", 0, "--std", 1, "-o", "f.csv")
    np.testing.assert_allclose(pd.read_csv("f.csv").iloc[:, 2:], [[1, 0, 0.2]] * 2, rtol=1e-5)
