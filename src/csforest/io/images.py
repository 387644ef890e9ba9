"""Turn a folder of images into a table of features."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from csforest.errors import InputError, extra_module, listing, suggestion
from csforest.findings import warn
from csforest.runtime.arrays import Array, Bytes, Matrix
from csforest.runtime.parallel import blocks
from csforest.runtime.progress import stage

_SUFFIXES = {".png", ".jpg", ".jpeg", ".jfif", ".bmp", ".gif", ".tif", ".tiff", ".webp"}
_SUFFIXES |= {".ppm", ".pgm", ".avif", ".heic", ".heif"}
_PIXEL_SIZE, _NETWORK_SIZE = 32, 224
_AT_ONCE = 16


def read_image(path: Path, size: int) -> Bytes:
    """Return upright RGB pixels of shape (size, size, 3), with transparency over white."""
    pillow, operations = extra_module("PIL.Image", "images"), extra_module("PIL.ImageOps", "images")
    if path.suffix.lower() in (".heic", ".heif"):
        extra_module("pillow_heif", "images").register_heif_opener()
    with pillow.open(path) as stored:
        image = operations.exif_transpose(stored)
    if image.mode[0] in "IF":  # Pillow would clip these at 255 rather than scale them
        top = np.nanmax(image)  # floats may be shares, or be on either scale of integers
        full = next((n for n in (1, 255) if image.mode == "F" and top <= n * 1.01), 65535)
        image = pillow.fromarray(
            np.rint(np.clip(np.nan_to_num(image) / full, 0, 1) * 255).astype("u1")
        )
    image = pillow.alpha_composite(pillow.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return np.asarray(image.convert("RGB").resize((size, size), pillow.Resampling.BILINEAR))


class Network:
    """An ONNX model that takes a stack of normalised RGB images."""

    def __init__(self, path: Path, output: str | None) -> None:
        runtime = extra_module("onnxruntime", "images")
        try:
            self._session = runtime.InferenceSession(str(path), providers=["CPUExecutionProvider"])
        except Exception as error:  # ONNX Runtime's errors have no common base
            raise InputError(f"Cannot load {path}: {error}. Give an ONNX model.") from error
        inputs, outputs = self._session.get_inputs(), [o.name for o in self._session.get_outputs()]
        if len(inputs) != 1 or len(inputs[0].shape) != 4:
            raise InputError(f"{path} must take one input: images, N x 3 x height x width.")
        if output is not None and output not in outputs:
            hint = suggestion(output, outputs)
            raise InputError(f"{path} has no output {output!r}.{hint} It has {listing(outputs)}.")
        self._input = inputs[0]
        self._output = output or ("features" if "features" in outputs else outputs[0])
        height = self._input.shape[2]
        self.size = height if isinstance(height, int) else _NETWORK_SIZE

    def __call__(self, images: Matrix) -> Matrix:
        """Return one row of features for each image of shape (height, width, 3)."""
        shape = self._input.shape
        stack = images if shape[3] == 3 else np.ascontiguousarray(images.transpose(0, 3, 1, 2))
        size = shape[0] if isinstance(shape[0], int) and shape[0] > 0 else len(stack)
        padded = np.resize(stack, (len(stack) + -len(stack) % size, *stack.shape[1:]))
        groups = np.split(padded, len(padded) // size)
        try:
            found = [self._session.run([self._output], {self._input.name: g})[0] for g in groups]
        except Exception as error:
            raise InputError(f"The model refused the images: {error} Check --size.") from error
        pooled = np.concatenate(found)[: len(images)]
        if pooled.ndim == 4:
            # The images are square, so the two equal sides are the map's. Else go by the input.
            _, first, middle, last = pooled.shape
            is_last = first == middle and (middle != last or shape[3] == 3)
            pooled = pooled.mean(axis=(1, 2) if is_last else (2, 3))
        return np.asarray(pooled.reshape(len(images), -1), np.float32)


@dataclass(frozen=True)
class Embedder:
    """Features from a network, or raw pixels without one."""

    network: Network | None
    size: int | None
    mean: Sequence[float]  # of each channel, on a scale from 0 to 1
    std: Sequence[float]

    @property
    def side(self) -> int:
        """The width and height that images are resized to."""
        return self.size or (self.network.size if self.network else _PIXEL_SIZE)

    def __call__(self, images: Bytes) -> Array:
        """Return one row for each image."""
        if self.network is None:
            return images.reshape(len(images), -1)
        return self.network(((images / 255 - self.mean) / self.std).astype(np.float32))


def _files(folder: Path, above: tuple[Path, ...]) -> Iterator[Path]:
    """Walk a folder. Links are followed, unless they lead back to one of those `above`."""
    if (real := folder.resolve()) not in above:
        for path in folder.iterdir():
            yield from _files(path, (*above, real)) if path.is_dir() else [path]


def image_paths(folder: Path) -> list[Path]:
    """Return the images in and below `folder`, relative to it. Hidden files are left out."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Give a folder of images.")
    found = (p.relative_to(folder) for p in _files(folder, ()) if p.suffix.lower() in _SUFFIXES)
    paths = sorted(p for p in found if not any(part.startswith(".") for part in p.parts))
    if not paths:
        raise InputError(f"{folder} holds no images. Use any of {', '.join(sorted(_SUFFIXES))}.")
    return paths


def _readable(path: Path, size: int) -> Bytes | None:
    try:
        return read_image(path, size)
    except InputError:
        raise
    except Exception as error:  # each of Pillow's decoders fails in its own way
        warn(f"Skipped {path}, which cannot be read as an image ({error}).")
        return None


def embed_folder(folder: Path, paths: Sequence[Path], embedder: Embedder) -> pd.DataFrame:
    """Return `path`, `label` (the first subfolder, if there is any) and the features of `paths`."""
    features = []
    kept: list[Path] = []
    pieces = blocks(len(paths), _AT_ONCE)
    with stage("Embedding", len(pieces)) as advance:
        for piece in pieces:
            read = {path: _readable(folder / path, embedder.side) for path in paths[piece]}
            if images := {path: image for path, image in read.items() if image is not None}:
                kept += images
                features.append(embedder(np.stack(list(images.values()))))
            advance()
    if not kept:
        raise InputError(f"None of the images in {folder} could be read. Check the files.")
    names = [path.as_posix().encode(errors="backslashreplace").decode() for path in kept]
    lead = {"path": names}
    if any("/" in name for name in names):
        lead["label"] = [name.partition("/")[0] if "/" in name else "" for name in names]
    matrix = pd.DataFrame(np.vstack(features)).add_prefix("f")
    return pd.concat([pd.DataFrame(lead), matrix], axis=1)
