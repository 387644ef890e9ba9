"""Try a pretrained model on made-up items, since one that loads may still not be the model."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from csforest.errors import extra_module
from csforest.runtime.arrays import Matrix

SHORT_PROBE = "Which encoder gave these 2 vectors?"
_LONG_TEXT = 600  # words: more than most models read
_MOST_NOISE = 0.01  # between two runs, as a share of the distance between two items
_WORD = re.compile(r"[▁Ġ]?([^\W\d_]+)")  # some tokenizers mark the start of a word


def probe_words(vocabulary: Mapping[str, int], n_words: int = _LONG_TEXT) -> list[str]:
    """Return words from all over a model's own vocabulary, so that they suit any language."""
    tokens = sorted(vocabulary, key=lambda token: vocabulary[token])
    words = [found[1] for found in map(_WORD.fullmatch, tokens) if found]
    if len(set(words)) < 2:
        raise ValueError("its tokenizer knows no words, so the tokenizer's files must be missing")
    return [words[at] for at in np.linspace(0, len(words) - 1, n_words).round().astype(int)]


def probe_texts(vocabulary: Mapping[str, int]) -> list[str]:
    """Return two short texts."""
    words = probe_words(vocabulary, 16)
    return [" ".join(words[:8]), " ".join(words[8:])]


def probe_images() -> list[Any]:
    """Return two images: a pattern, and a darker one."""
    pattern = (np.arange(64 * 64 * 3) ** 2 % 251).astype(np.uint8).reshape(64, 64, 3)
    return list(map(extra_module("PIL.Image", "images").fromarray, [pattern, pattern[::-1] // 3]))


def check_probes(first: Matrix, second: Matrix) -> None:
    """Take the vectors of two items from each of two loads. Refuse a model that fails on them."""
    apart = np.linalg.norm(first[0] - first[1])
    if not np.isfinite(apart) or not apart:
        raise ValueError("it gives different items the same vector, or one that is not finite")
    if not np.linalg.norm(first - second, axis=1).max() <= _MOST_NOISE * apart:
        raise ValueError(
            "it gives the same item another vector each time, so it either masks its input at "
            "random, or its file lacks some of its weights"
        )
