"""What the user gives as `encoder`, made into one thing that turns items into vectors."""

import hashlib
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, lru_cache
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from csforest.embedding.cache import SETTING, Cache, Encoded
from csforest.embedding.checkpoints import Checkpoint, find_checkpoint
from csforest.embedding.onnx import OnnxImageModel, OnnxTextModel, Preprocessing
from csforest.embedding.pictures import Picture, pixels
from csforest.embedding.probes import SHORT_PROBE, check_probes, probe_images, probe_words
from csforest.embedding.pytorch import SentenceModel, TimmModel, VisionModel
from csforest.errors import InputError
from csforest.findings import notice
from csforest.runtime.arrays import Mask, Matrix
from csforest.runtime.parallel import Cluster, active_client, blocks
from csforest.runtime.parameters import bad_parameter
from csforest.runtime.progress import stage

Item = str | Picture
FUNCTION = "function"  # the revision of an encoder that is one
PREFIX = "?prefix="  # between the name of a model, and what it wants before each text
_AT_ONCE = {"text": 1024, "image": 16}
_LONGEST = 100_000  # characters that are worth tokenising: no model reads more
_IN_USE = threading.Lock()  # tokenizers must not be shared among threads


class Vectors(NamedTuple):
    """The result of encoding some items."""

    matrix: Matrix  # zero for an image that cannot be read
    is_cut: Mask
    is_unread: Mask


def _key(item: Item) -> bytes:
    if isinstance(item, Picture):
        return bytes.fromhex(item.digest) + (repr(item.scale).encode() if item.scale else b"")
    return hashlib.sha256(item.encode(errors="surrogatepass")).digest()


class Embedder:
    """Encodes each distinct item once. Subclasses say how."""

    name: str
    revision: str
    kinds: tuple[str, ...]  # of column that it reads

    def _encode(self, kind: str, items: Sequence[Any]) -> Sequence[Encoded | None]:
        raise NotImplementedError

    @cached_property
    def cache(self) -> Cache:
        """Where its vectors are kept."""
        return Cache(None)

    def keep_nothing(self) -> None:
        """From now on keep no vectors, on the disk or in memory, but the last few."""
        vars(self)["cache"] = Cache(None, room=0)

    def _check(self, found: Sequence[Encoded]) -> None:
        widths = {len(own.vector) for own in found}
        if len(widths) > 1 or not all(np.isfinite(own.vector).all() for own in found):
            raise InputError(
                f"The encoder {self.name} gave vectors that differ in length, or are not finite. "
                "It must give the same number of finite values for each item."
            )

    def __call__(self, kind: str, items: Sequence[Item]) -> Vectors:
        """Return the vectors of some texts, or of some images."""
        keys = list(map(_key, items))
        found, distinct = self.cache.get(keys), dict(zip(keys, items, strict=True))
        # Texts of like length share a batch, so that little of it is padding.
        wanted = sorted(distinct.keys() - found.keys(), key=lambda key: (len(distinct[key]), key))
        pieces = blocks(len(wanted), _AT_ONCE[kind])
        with stage(f"Encoding {kind}s" if pieces else None, len(pieces)) as advance:
            work = [[distinct[key] for key in wanted[piece]] for piece in pieces]
            if active_client() and isinstance(self, Pretrained | Function):
                done: Any = Cluster().map(_encode_piece, (self, kind), work)
            else:
                done = (self._encode(kind, some) for some in work)
            for piece, encoded in zip(pieces, done, strict=True):
                pairs = zip(wanted[piece], encoded, strict=True)
                fresh = {key: own for key, own in pairs if own}
                self._check([*islice(found.values(), 1), *fresh.values()])
                self.cache.put(fresh)
                found |= fresh
                advance()
        if wanted and self.cache.path and not self.cache.is_announced:
            self.cache.is_announced = True
            notice(
                f"The vectors of {self.name} are kept in {self.cache.path.parent} for later runs. "
                f"Set the environment variable {SETTING} to another folder, or to off."
            )
        width = max((len(own.vector) for own in found.values()), default=0)
        blank = Encoded(np.zeros(width, np.float32), False)
        rows = [found.get(key, blank) for key in keys]
        matrix = np.array([own.vector for own in rows]).reshape(len(rows), len(blank.vector))
        is_cut, is_unread = [own.is_cut for own in rows], [own is blank for own in rows]
        return Vectors(matrix, np.array(is_cut, bool), np.array(is_unread, bool))

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what belongs to this machine."""
        return {k: v for k, v in vars(self).items() if k not in ("cache", "checkpoint")}


def _encode_piece(shared: tuple[Embedder, str], items: Sequence[Any]) -> Sequence[Encoded | None]:
    return shared[0]._encode(shared[1], items)


def _of_images(encode: Callable[[list[Any]], Matrix], items: Sequence[Any]) -> list[Encoded | None]:
    images = [item.opened() for item in items]
    readable = [image for image in images if image is not None]
    vectors = iter(encode(readable) if readable else ())
    return [None if image is None else Encoded(next(vectors), False) for image in images]


class Pixels(Embedder):
    """An image's own pixels, at a small size."""

    kinds = ("image",)

    def __init__(self, side: int) -> None:
        self.name, self.revision, self.side = "pixels", str(side), side

    def _pixels(self, images: Sequence[Any]) -> Matrix:
        return pixels(images, self.side, self.side).reshape(len(images), -1).astype(np.float32)

    def _encode(self, kind: str, items: Sequence[Any]) -> Sequence[Encoded | None]:
        return _of_images(self._pixels, items)


class Function(Embedder):
    """The user's function. It gets texts, paths or PIL images, as they were given."""

    kinds, revision = ("text", "image"), FUNCTION

    def __init__(
        self,
        function: Callable[[list[Any]], Any] | None,
        name: str = "",
        example: tuple[str, Matrix] | None = None,
    ) -> None:
        """Take a function, or what a model file says of one: its name, a text and its vector."""
        self.function, self.example = function, example
        self.name = name or str(getattr(function, "__qualname__", type(function).__qualname__))

    def _encode(self, kind: str, items: Sequence[Any]) -> Sequence[Encoded | None]:
        if self.function is None:
            raise InputError(
                f"This model was frozen with the function {self.name} as its encoder, which a file "
                "cannot hold. Give it again in Python: csforest.load(path, encoder=function)."
            )
        found = self.function([item.source if kind == "image" else item for item in items])
        found = found.detach().cpu().float() if hasattr(found, "detach") else found
        try:
            matrix = np.array(found.toarray() if hasattr(found, "toarray") else found, np.float32)
        except (TypeError, ValueError):
            matrix = np.zeros(0, np.float32)
        if matrix.ndim != 2 or len(matrix) != len(items) or not matrix.size:
            raise InputError(
                f"The encoder {self.name} must return a matrix of numbers with a row for each "
                f"item. For {len(items):,} items it gave a {type(found).__name__} of shape "
                f"{getattr(found, 'shape', matrix.shape)}."
            )
        if kind == "text" and not self.example and matrix[-1].any():
            self.example = items[-1], matrix[-1]
        return [Encoded(vector, False) for vector in matrix]


def _load(checkpoint: Checkpoint, how: Preprocessing) -> Any:
    if checkpoint.kind == "text":
        return (OnnxTextModel if checkpoint.onnx else SentenceModel)(checkpoint)
    if checkpoint.onnx:
        return OnnxImageModel(checkpoint, how)
    return (TimmModel if checkpoint.is_timm else VisionModel)(checkpoint)


@lru_cache(maxsize=2)
def _loaded(checkpoint: Checkpoint, how: Preprocessing) -> Any:
    """Load a model twice, since weights that its file lacks are drawn at random each time."""

    def probed(model: Any) -> Matrix:
        return np.asarray(model.probed() if checkpoint.kind == "text" else model(probe_images()))

    first = probed(_load(checkpoint, how))
    check_probes(first, probed(model := _load(checkpoint, how)))
    return model


class Pretrained(Embedder):
    """A model from the hub, a folder or an ONNX file. It is loaded when it is first needed."""

    prefix = ""  # goes before each text
    probe_text = SHORT_PROBE  # of which `probe` is the vector

    def __init__(
        self,
        name: str,
        recorded: tuple[str, str] | None = None,
        may_download: bool = True,
        how: Preprocessing = Preprocessing(),  # noqa: B008
        probe: Matrix | None = None,
        probe_text: str = SHORT_PROBE,
    ) -> None:
        """With the revision and the kind that a model file has `recorded`, touch nothing yet."""
        name, _, self.prefix = name.partition(PREFIX)
        self.name, self.may_download, self.how, self.probe = name, may_download, how, probe
        self.probe_text = probe_text
        self.revision = recorded[0] if recorded else ""
        self.kinds = (recorded[1] if recorded else self.checkpoint.kind,)
        if not recorded:
            self.revision = self.checkpoint.revision
            self.name = str(Path(name).absolute()) if Path(name).exists() else name
        if self.prefix and self.kinds != ("text",):
            raise InputError(f"The encoder {name} reads images, so it takes no prefix. Drop it.")

    @cached_property
    def checkpoint(self) -> Checkpoint:
        """Its files, which must be of the revision that was used before."""
        found = find_checkpoint(self.name, self.revision or None, self.may_download)
        if self.revision and found.revision != self.revision:
            raise InputError(
                f"The model was made with revision {self.revision[:12]} of its encoder, but "
                f"{self.name} is {found.revision[:12]}. Another encoder's vectors would mean "
                "nothing to it. Give the same encoder, or fit and freeze again with this one."
            )
        return found

    @cached_property
    def cache(self) -> Cache:
        """A file for this revision, with the settings that this machine has of it."""
        made_of = self.revision, self.checkpoint.settings_digest(), self.prefix, *self.how
        return Cache(hashlib.sha256(repr(made_of).encode()).hexdigest()[:24])

    @contextmanager
    def _running(self) -> Iterator[Any]:
        try:
            with _IN_USE:
                yield _loaded(self.checkpoint, self.how)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # each library fails in its own way
            cause = str(error).strip().partition("\n")[0][:300]
            raise InputError(
                f"Cannot run the encoder {self.name}: {cause}. Get all of its files again, or "
                f"choose a model that is made for embedding {self.kinds[0]}s."
            ) from error

    def long_text(self) -> str:
        """Make up a text whose vector also shows how much of a text the model reads."""
        with self._running() as model:
            return " ".join([SHORT_PROBE, *probe_words(model.vocabulary)])

    def _encode(self, kind: str, items: Sequence[Any]) -> Sequence[Encoded | None]:
        with self._running() as model:
            if kind == "image":
                return _of_images(model, items)
            texts = [
                self.prefix + own[:_LONGEST].encode(errors="replace").decode() for own in items
            ]
            return list(map(Encoded, model(texts), map(model.cuts_off, texts)))


def check_encoder(encoder: Any) -> None:
    """Refuse a value that cannot be an encoder. Nothing is looked up."""
    if not (encoder is None or callable(encoder) or isinstance(encoder, str | os.PathLike)):
        raise bad_parameter("encoder", encoder, "a model's name, a path, a function or None")


def embedder_of(encoder: Any) -> Embedder | None:
    """Return the embedder for the parameter `encoder`. A hub model may be downloaded now."""
    check_encoder(encoder)
    if encoder is None or isinstance(encoder, Embedder):
        return encoder
    if isinstance(encoder, str | os.PathLike):
        return Pretrained(os.fspath(encoder))
    # Calling a SentenceTransformer would run its forward pass, which takes no texts.
    return Function(getattr(encoder, "encode", encoder))
