"""Images as items: known by their content, and read only when their pixels are needed."""

import hashlib
import io
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from csforest.errors import InputError, extra_module
from csforest.runtime.arrays import Bytes

SUFFIXES = {".png", ".jpg", ".jpeg", ".jfif", ".bmp", ".gif", ".tif", ".tiff", ".webp"}
SUFFIXES |= {".ppm", ".pgm", ".avif", ".heic", ".heif"}
_SENT_FORMATS = "PNG", "JPEG", "WEBP", "GIF", "BMP", "TIFF"
_MOST_SENT_PIXELS = 50_000_000


class ImageData(bytes):
    """The content of an image file, from someone who may not be trusted."""

    def opened(self) -> Any:
        """Read its header, with none of the decoders that start another program."""
        pillow = extra_module("PIL.Image", "images")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of its size, for which `checked` has a lower limit
            return pillow.open(io.BytesIO(self), formats=_SENT_FORMATS)

    @property
    def ending(self) -> str:
        """That of its file's name."""
        return str(self.opened().format).lower().replace("mpo", "jpeg")

    def checked(self) -> "ImageData":
        """Return it if it is a whole image, and not too large."""
        too_large = InputError(f"the image has over {_MOST_SENT_PIXELS:,} pixels. Reduce it.")
        try:
            image = self.opened()
            if image.width * image.height > _MOST_SENT_PIXELS:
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


def upright(source: Any) -> Any:
    """Return a file or a PIL image as upright 8-bit RGB, with transparency over white."""
    pillow, operations = extra_module("PIL.Image", "images"), extra_module("PIL.ImageOps", "images")
    if is_pillow_image(source):
        image = operations.exif_transpose(source)
    elif isinstance(source, ImageData):
        image = operations.exif_transpose(source.opened())
    else:
        if source.suffix.lower() in (".heic", ".heif"):
            extra_module("pillow_heif", "images").register_heif_opener()
        with pillow.open(source) as stored:
            image = operations.exif_transpose(stored)
    if image.mode[0] in "IF":  # Pillow would clip these at 255 rather than scale them
        top = np.nanmax(image)  # floats may be shares, or be on either scale of integers
        full = next((n for n in (1, 255) if image.mode == "F" and top <= n * 1.01), 65535)
        image = pillow.fromarray(
            np.rint(np.clip(np.nan_to_num(image) / full, 0, 1) * 255).astype("u1")
        )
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
            return upright(self.source)
        except InputError:
            raise
        except Exception:  # each of Pillow's decoders fails in its own way
            return None
