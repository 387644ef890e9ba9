"""Pretrained models in ONNX files. They need no PyTorch."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from csforest.embedding.checkpoints import Checkpoint, image_processor
from csforest.embedding.pictures import pixels
from csforest.embedding.probes import probe_texts
from csforest.errors import InputError, extra_module, listing, suggestion
from csforest.runtime.arrays import Array, Matrix
from csforest.runtime.parallel import blocks

_PROVIDERS = "CUDAExecutionProvider", "CPUExecutionProvider"
_POOLED = "features", "sentence_embedding", "image_embeds"  # outputs to prefer
_TYPES = {
    "float": "f4",
    "float16": "f2",
    "double": "f8",
    "uint8": "u1",
    "int32": "i4",
    "int64": "i8",
}
_SIDE, _TOKENS, _TEXTS_AT_ONCE = 224, 512, 32


def pooled_features(found: Array, channels_last: bool = False) -> Matrix:
    """Reduce an image model's feature maps, or its tokens, to one vector for each image."""
    if found.ndim == 4:
        # Two equal sides are likely to be the map's. Otherwise go by the layout of the input.
        _, first, middle, last = found.shape
        is_last = first == middle if (first == middle) != (middle == last) else channels_last
        found = found.mean(axis=(1, 2) if is_last else (2, 3), dtype=np.float32)
    elif found.ndim == 3 and found.shape[2] > 1:
        has_class_token = math.isqrt(found.shape[1] - 1) ** 2 == found.shape[1] - 1
        found = found[:, 0] if has_class_token else found.mean(axis=1, dtype=np.float32)
    return np.asarray(found.reshape(len(found), -1), np.float32)


class Session:
    """An ONNX file, of which one output is used."""

    def __init__(self, path: Path, output: str | None = None) -> None:
        runtime = extra_module("onnxruntime", "images")
        providers = [name for name in _PROVIDERS if name in runtime.get_available_providers()]
        try:
            self._session = runtime.InferenceSession(str(path), providers=providers)
        except Exception as error:  # ONNX Runtime's errors have no common base
            raise InputError(f"Cannot load {path}: {error}. Give an ONNX model.") from error
        outputs = [each.name for each in self._session.get_outputs()]
        if output is not None and output not in outputs:
            hint = suggestion(output, outputs)
            raise InputError(f"{path} has no output {output!r}.{hint} It has {listing(outputs)}.")
        self.inputs = self._session.get_inputs()
        self._output = output or next((name for name in _POOLED if name in outputs), outputs[0])

    def __call__(self, arrays: Sequence[Array]) -> Array:
        """Run it on one array for each input. Rows are padded to any batch size that it fixes."""
        n_rows, size = len(arrays[0]), self.inputs[0].shape[0]
        size, found = size if isinstance(size, int) and size > 0 else n_rows, []
        for part in blocks(n_rows, size):
            feed = {
                own.name: np.resize(array[part], (size, *array.shape[1:])).astype(
                    _TYPES.get(own.type.removeprefix("tensor(")[:-1], "f4")
                )
                for own, array in zip(self.inputs, arrays, strict=True)
            }
            found.append(self._session.run([self._output], feed)[0])
        return np.concatenate(found)[:n_rows]


class Preprocessing(NamedTuple):
    """For a bare ONNX file, which does not say how images are prepared. These are ImageNet's."""

    size: int | None = None
    mean: Sequence[float] = (0.485, 0.456, 0.406)  # of each channel, on a scale from 0 to 1
    std: Sequence[float] = (0.229, 0.224, 0.225)
    output: str | None = None


class OnnxImageModel:
    """A model that takes a stack of RGB images."""

    def __init__(self, checkpoint: Checkpoint, how: Preprocessing) -> None:
        assert checkpoint.onnx
        self._session, self._how = Session(checkpoint.onnx, how.output), how
        if len(self._session.inputs) != 1 or len(self._session.inputs[0].shape) != 4:
            raise InputError(
                f"{checkpoint.onnx} must take one input: images, N x 3 x height x width. A text "
                "model needs its tokenizer.json beside it."
            )
        has_own = checkpoint.config("preprocessor_config.json") and how == Preprocessing()
        self._prepare = image_processor(checkpoint) if has_own else None

    def __call__(self, images: Sequence[Any]) -> Matrix:
        """Return a vector for each RGB image."""
        (given,), how = self._session.inputs, self._how
        channels_last = given.shape[3] == 3
        if self._prepare:
            stack = self._prepare(images=list(images), return_tensors="np")["pixel_values"]
        else:
            sides = given.shape[1:3] if channels_last else given.shape[2:]
            stack = pixels(
                images, *(how.size or (n if isinstance(n, int) else _SIDE) for n in sides)
            )
            stack = stack if "uint8" in given.type else (stack / 255 - how.mean) / how.std
            stack = stack if channels_last else stack.transpose(0, 3, 1, 2)
        try:
            return pooled_features(self._session([stack]), channels_last)
        except Exception as error:
            raise InputError(f"The model refused the images: {error} Check --size.") from error


def _pooling(checkpoint: Checkpoint) -> str:
    """Return the model's own way of pooling its tokens; the mean if it names none."""
    mode = "mean"
    for module in checkpoint.config("modules.json"):
        kind = module["type"].rpartition(".")[2]
        if kind == "Pooling":
            config = checkpoint.config(f"{module['path']}/config.json")
            flags = [key.split("_")[2] for key, on in config.items() if "_mode_" in key and on]
            mode = config.get("pooling_mode") or "+".join(flags)
        elif kind not in ("Transformer", "Normalize"):
            mode = kind
        if mode not in ("mean", "cls", "max", "lasttoken"):
            raise ValueError(f'its step {mode!r} needs PyTorch: pip install ".[models]"')
    return mode


class OnnxTextModel:
    """A text model, with the tokenizer, the limit on length and the pooling that its files name."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        assert checkpoint.onnx
        library, config = extra_module("tokenizers", "onnx"), checkpoint.config
        self._session, self._pooling = Session(checkpoint.onnx), _pooling(checkpoint)
        self._tokenizer = library.Tokenizer.from_file(str(checkpoint.folder / "tokenizer.json"))
        self._most = config("sentence_bert_config.json").get("max_seq_length") or min(
            config("tokenizer_config.json").get("model_max_length", _TOKENS),
            config("config.json").get("max_position_embeddings", _TOKENS),
        )
        self._tokenizer.enable_truncation(int(self._most))
        self._tokenizer.enable_padding(pad_id=config("config.json").get("pad_token_id") or 0)
        prompts = config("config_sentence_transformers.json")
        self._prompt = prompts.get("prompts", {}).get(prompts.get("default_prompt_name"), "")

    def _encode(self, texts: Sequence[str]) -> Array:
        tokens = self._tokenizer.encode_batch([self._prompt + text for text in texts])
        ids, mask = np.array([t.ids for t in tokens]), np.array([t.attention_mask for t in tokens])
        given = {"input_ids": ids, "attention_mask": mask, "token_type_ids": 0 * ids}
        given["position_ids"] = mask.cumsum(axis=1) - 1
        found = self._session([given[own.name] for own in self._session.inputs])
        if found.ndim == 2:
            return found
        if self._pooling in ("cls", "lasttoken"):
            return found[np.arange(len(ids)), 0 if self._pooling == "cls" else mask.sum(axis=1) - 1]
        present = np.broadcast_to(mask[:, :, None] > 0, found.shape)
        if self._pooling == "max":
            return np.asarray(found.max(axis=1, where=present, initial=-np.inf))
        return np.asarray(found.mean(axis=1, where=present, dtype=np.float32))

    def __call__(self, texts: Sequence[str]) -> Matrix:
        """Return a vector for each text."""
        parts = [self._encode(texts[part]) for part in blocks(len(texts), _TEXTS_AT_ONCE)]
        return np.vstack(parts, dtype=np.float32)

    @property
    def vocabulary(self) -> dict[str, int]:
        """The number of each token."""
        return dict(self._tokenizer.get_vocab())

    def probed(self) -> Matrix:
        """Return the vectors of two made-up texts."""
        return np.asarray(self._encode(probe_texts(self.vocabulary)), np.float32)

    def cuts_off(self, text: str) -> bool:
        """Say whether the model reads only the start of a text."""
        is_long = len(text.encode()) + 2 > self._most
        return is_long and bool(self._tokenizer.encode(text).overflowing)
