"""Images as items: known by their content, and read only when their pixels are needed."""

import hashlib
import io
import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from csforest.errors import InputError, extra_module
from csforest.runtime.arrays import Bytes

SUFFIXES = {".png", ".jpg", ".jpeg", ".jfif", ".bmp", ".gif", ".tif", ".tiff", ".webp"}
SUFFIXES |= {".ppm", ".pgm", ".avif", ".heic", ".heif"}
_SENT_FORMATS = "PNG", "JPEG", "WEBP", "GIF", "BMP", "TIFF"
_MOST_PIXELS = 50_000_000  # a larger file is reduced, and a larger request refused
_STRAY = 0.001  # of an image's pixels may lie off its scale, as hot pixels do
_OVERSHOOT = 0.01  # of a scale, as filtering leaves it
_FEWEST_LEVELS = 32
Scale = tuple[float, float]  # the values that are black and white


def _opened(file: Any, formats: Sequence[str] | None = None) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of its size, for which the limit here is lower
        return extra_module("PIL.Image", "images").open(file, formats=formats)


class ImageData(bytes):
    """The content of an image file, from someone who may not be trusted."""

    def opened(self) -> Any:
        """Read its header, with none of the decoders that start another program."""
        return _opened(io.BytesIO(self), _SENT_FORMATS)

    @property
    def ending(self) -> str:
        """That of its file's name."""
        return str(self.opened().format).lower().replace("mpo", "jpeg")

    def checked(self) -> "ImageData":
        """Return it if it is a whole image, and not too large."""
        too_large = InputError(f"the image has over {_MOST_PIXELS:,} pixels. Reduce it.")
        try:
            image = self.opened()
            if image.width * image.height > _MOST_PIXELS:
                raise too_large
            image.load()
        except InputError:
            raise
        except extra_module("PIL.Image", "images").DecompressionBombError as error:
            raise too_large from error
        except Exception as error:  # each of Pillow's decoders fails in its own way
            formats = ", ".join(_SENT_FORMATS)
            raise InputError(f"it is not a whole image. Send a file of {formats}.") from error
        return self


def is_pillow_image(value: object) -> bool:
    """Say whether a value is a PIL image, without importing PIL."""
    pillow = sys.modules.get("PIL.Image")
    return pillow is not None and isinstance(value, pillow.Image)


def is_image(value: object) -> bool:
    """Say whether a value is a PIL image, an image's data, or a path with an image's ending."""
    if isinstance(value, os.PathLike):
        return Path(value).suffix.lower() in SUFFIXES
    return isinstance(value, ImageData) or is_pillow_image(value)


@contextmanager
def _stored(source: Any) -> Iterator[Any]:
    """Open a file, ImageData or a PIL image, without decoding it yet."""
    if is_pillow_image(source):
        yield source
    elif isinstance(source, ImageData):
        yield source.opened()
    else:
        if source.suffix.lower() in (".heic", ".heif"):
            extra_module("pillow_heif", "images").register_heif_opener()
        with _opened(source) as image:
            if (share := _MOST_PIXELS / (image.width * image.height)) < 1:
                size = [max(int(side * share**0.5 / 2), 1) for side in image.size]
                image.draft(None, size)  # a JPEG is then reduced as it is decoded
                image.thumbnail(size, reducing_gap=None)
            yield image


def is_deep(image: Any) -> bool:
    """Say whether an image has more than 8 bits, which Pillow would clip rather than scale."""
    return image.mode[0] in "IF"


def scale_of(pictures: Iterable["Picture"]) -> Scale | None:
    """Choose one scale for all images of more than 8 bits; None if there is no such image.

    Instruments often fill only 10 or 12 of a file's 16 bits. The ends are powers of two, so that
    another sample from the same instrument mostly gets the same scale.
    """
    ends = []
    for picture in pictures:
        with suppress(Exception), _stored(picture.source) as image:  # `opened` will report it
            if is_deep(image):
                values = np.asarray(image)
                ends.append(np.quantile(values[np.isfinite(values)], [_STRAY, 1 - _STRAY]))
    if not ends:
        return None
    low, high = min(np.min(ends), 0), np.max(ends)
    if low >= -_OVERSHOOT and high <= 1 + _OVERSHOOT:
        return 0, 1
    black = -(2.0 ** np.ceil(np.log2(-low))) if low < -_OVERSHOOT * high else 0
    if black and max(high, -low) < _FEWEST_LEVELS:  # standardised values, and no counts
        return float(black), float(2.0 ** np.ceil(np.log2(max(high, 1))))
    return float(black), float(max(2.0 ** np.ceil(np.log2(max(high, 0) + 1)) - 1, 255))


def _scale_by_type(image: Any) -> Scale:
    """Return what a model without a scale takes. Floats may be shares, or stand for integers."""
    top = np.nanmax(image)
    return 0, next((n for n in (1, 255) if image.mode == "F" and top <= n * 1.01), 65535)


def upright(source: Any, scale: Scale | None = None) -> Any:
    """Return a file or a PIL image as upright 8-bit RGB, with transparency over white."""
    pillow, operations = extra_module("PIL.Image", "images"), extra_module("PIL.ImageOps", "images")
    with _stored(source) as stored:
        image = operations.exif_transpose(stored)
    if is_deep(image):
        black, top = scale or _scale_by_type(image)
        shares = (np.nan_to_num(image) - black) / (top - black)
        image = pillow.fromarray(np.rint(np.clip(shares, 0, 1) * 255).astype("u1"))
    if image.mode == "RGB" and not image.has_transparency_data:
        return image
    white = pillow.new("RGBA", image.size, "white")
    return pillow.alpha_composite(white, image.convert("RGBA")).convert("RGB")


def pixels(images: Sequence[Any], height: int, width: int) -> Bytes:
    """Resize RGB images, into an array of shape (n_images, height, width, 3)."""
    bilinear = extra_module("PIL.Image", "images").Resampling.BILINEAR
    return np.stack([np.asarray(image.resize((width, height), bilinear)) for image in images])


class Picture(NamedTuple):
    """One image. Two files with the same bytes have the same digest."""

    source: Any  # an absolute path, a PIL image, or ImageData
    digest: str
    scale: Scale | None = None  # of the set that it is in

    @classmethod
    def of(cls, value: Any) -> "Picture":
        """Take any of the three."""
        if isinstance(value, ImageData):
            return cls(value, hashlib.sha256(value).hexdigest())
        if is_pillow_image(value):
            shape = f"{value.mode}{value.size}{value.getpalette()}{value.getexif().get(274)}"
            return cls(value.copy(), hashlib.sha256(shape.encode() + value.tobytes()).hexdigest())
        try:
            with Path(value).open("rb") as file:
                return cls(Path(value).absolute(), hashlib.file_digest(file, "sha256").hexdigest())
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", error)
            raise InputError(f"Cannot read the image {value}: {cause}. Check the path.") from error

    def opened(self) -> Any:
        """Return it as `upright` does, or None if the file cannot be decoded."""
        if isinstance(self.source, Path) and Picture.of(self.source).digest != self.digest:
            raise InputError(f"{self.source} has changed since it was read. Fit the model again.")
        try:
            return upright(self.source, self.scale)
        except InputError:
            raise
        except Exception:  # each of Pillow's decoders fails in its own way
            return None


def on_scale(pictures: list[Any], scale: Scale | None) -> list[Any]:
    """Give some pictures their set's scale, if there is one."""
    return [picture._replace(scale=scale) for picture in pictures] if scale else pictures
