"""Pretrained models in PyTorch, each run by its own library, and on a GPU if there is one."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from csforest.embedding.checkpoints import SAFELY, Checkpoint, image_processor, quietly
from csforest.embedding.onnx import pooled_features
from csforest.embedding.probes import probe_texts
from csforest.errors import extra_module, listing
from csforest.runtime.arrays import Matrix


def _device() -> Any:
    torch = extra_module("torch", "models")
    return torch.accelerator.current_accelerator(check_available=True) or torch.device("cpu")


class SentenceModel:
    """A text model. One without a pooling of its own gets the mean of its tokens."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        device, library = str(_device()), extra_module("sentence_transformers", "models")
        with quietly():
            self._model = library.SentenceTransformer(
                str(checkpoint.folder),
                device=device,
                model_kwargs={"use_safetensors": True},
                **SAFELY,
            )

    def __call__(self, texts: Sequence[str]) -> Matrix:
        """Return a vector for each text."""
        return np.asarray(self._model.encode(list(texts), show_progress_bar=False), np.float32)

    @property
    def vocabulary(self) -> dict[str, int]:
        """The number of each token."""
        return dict(self._model.tokenizer.get_vocab())

    def probed(self) -> Matrix:
        """Return the vectors of two made-up texts."""
        return self(probe_texts(self.vocabulary))

    def cuts_off(self, text: str) -> bool:
        """Say whether the model reads only the start of a text."""
        most = self._model.max_seq_length or np.inf
        if len(text.encode()) + 2 <= most:  # a token has at least one byte
            return False
        return len(self._model.tokenizer(text, verbose=False)["input_ids"]) > most


class VisionModel:
    """An image model of the transformers library."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        self._device, library = _device(), extra_module("transformers", "models")
        with quietly():
            self._prepare = image_processor(checkpoint)
            model, loading = library.AutoModel.from_pretrained(
                checkpoint.folder, use_safetensors=True, output_loading_info=True, **SAFELY
            )
        # Weights that the file lacks are random. A classifier's file often lacks the pooler's.
        missing = [key for key in loading["missing_keys"] if "num_batches" not in key]
        if lacking := [key for key in missing if "pooler" not in key]:
            raise ValueError(f"its file lacks the weights {listing(lacking, 2)}")
        self._model, self._has_pooler = model.to(self._device).eval(), not missing

    def __call__(self, images: Sequence[Any]) -> Matrix:
        """Return a vector for each RGB image."""
        model, torch = self._model, extra_module("torch", "models")
        values = self._prepare(images=list(images), return_tensors="pt")["pixel_values"]
        with torch.inference_mode():
            run = getattr(model, "get_image_features", model)  # as in CLIP
            found = run(pixel_values=values.to(self._device, model.dtype))
        if not torch.is_tensor(found):
            pooled = found.get("pooler_output") if self._has_pooler else None
            found = found["last_hidden_state"] if pooled is None else pooled
        return pooled_features(found.float().cpu().numpy())


class TimmModel:
    """An image model of the timm library, without its classifier."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        self._device, timm = _device(), extra_module("timm", "models")
        if not (checkpoint.folder / "model.safetensors").is_file():  # timm would try a pickle
            raise ValueError("it has no model.safetensors")
        model = timm.create_model(f"local-dir:{checkpoint.folder}", pretrained=True, num_classes=0)
        self._model = model.to(self._device).eval()
        self._prepare = timm.data.create_transform(**timm.data.resolve_model_data_config(model))

    def __call__(self, images: Sequence[Any]) -> Matrix:
        """Return a vector for each RGB image."""
        torch = extra_module("torch", "models")
        with torch.inference_mode():
            found = self._model(torch.stack(list(map(self._prepare, images))).to(self._device))
        return np.asarray(found.float().cpu().numpy())
