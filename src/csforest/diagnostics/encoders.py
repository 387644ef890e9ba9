"""Say how texts and images were encoded, and where that weakens the sets."""

from collections.abc import Iterator

import numpy as np

from csforest.data.vectors import ENCODER
from csforest.diagnostics.result import Inputs
from csforest.embedding.encoders import Pixels
from csforest.embedding.ngrams import Ngrams
from csforest.errors import named
from csforest.findings import Finding

TEXT_MODEL, IMAGE_MODEL = "sentence-transformers/all-MiniLM-L6-v2", "facebook/dinov2-small"
_MULTILINGUAL = "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2"
_ENOUGH_TEXTS = 500


def on_encoders(inputs: Inputs) -> Iterator[Finding]:
    """Name the better choice than a built-in encoder, and pass on what encoding found."""
    table, vectorizer = inputs.training.table, inputs.training.schema.vectorizer
    embedders = vectorizer.embedders.items() if vectorizer else ()
    if texts := [table.names[at] for at, own in embedders if isinstance(own, Ngrams)]:
        which = f"The text in {named('column', texts)}" if table.named else "The text"
        yield ENCODER(
            "note",
            f"{which} is compared by its words and letters (n-grams). A pretrained encoder also "
            "knows what words mean, and usually catches far more new rows.",
            f"To use one, pass --encoder {TEXT_MODEL} (encoder= in Python); for other languages "
            f"than English, {_MULTILINGUAL}.",
        )
    if any(isinstance(own, Pixels) for _, own in embedders):
        yield ENCODER(
            "note",
            "The images are compared by their pixels, which say little about a photograph.",
            f"For a pretrained encoder, pass --encoder {IMAGE_MODEL} (encoder= in Python).",
        )
    yield from table.findings
    yield from inputs.batch.findings


def on_frozen_ngrams(inputs: Inputs) -> Iterator[Finding]:
    """Warn if a frozen model's n-grams come from far fewer texts than it was trained on."""
    training, vectorizer = inputs.training, inputs.training.schema.vectorizer
    n_texts = inputs.n_batch + int(np.count_nonzero(~training.marked))
    if (
        vectorizer
        and vectorizer.has_ngrams
        and n_texts < min(_ENOUGH_TEXTS, len(training.labels) / 2)
    ):
        yield ENCODER(
            "warning",
            f"A frozen model learns its vocabulary from the reference batch, which has only "
            f"{inputs.n_batch:,} texts. It ignores all other words, so its sets will be large.",
            f"Freeze on {_ENOUGH_TEXTS} texts or more, or pass --encoder {TEXT_MODEL}.",
        )
