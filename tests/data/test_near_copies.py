"""Texts that are sent again, or filled in from one form, are one unit."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.sparse.csgraph import connected_components

from csforest import CSForest
from csforest.data import near_copies as module
from csforest.data.near_copies import NearCopies, near_copies
from csforest.data.table import read_table
from tests.helpers import margin, tickets

pytestmark = pytest.mark.findings("encoder")
OTHERS = tickets([100] * 3, np.random.default_rng(0)).X
TEXT = "my standing order to the landlord bounced twice although the balance was enough"


@pytest.mark.parametrize(
    "again",
    [
        f"Re: {TEXT}",
        f"FWD:  {TEXT.upper()}!",
        f"{TEXT}\nSent from my phone",
        f"[ticket 48213-B] {TEXT}",
        TEXT.replace("landlord", "landlady"),
    ],
)
def test_a_text_and_its_variant_share_a_number(again):
    numbers = near_copies([TEXT, again, *OTHERS])
    assert numbers[0] == numbers[1] and len(set(numbers)) == 1 + len(OTHERS)


def test_a_greeting_that_all_share_makes_no_copies():
    greeting = "dear team thank you for reading this automatic message from the web form " * 3
    assert len(set(near_copies([greeting + text for text in OTHERS]))) == len(OTHERS)


def test_the_search_finds_what_comparing_all_pairs_would():
    rng, words = np.random.default_rng(0), list(map("".join, itertools.product("abcdef", repeat=2)))
    texts = [" ".join(rng.choice(words, 8)) for _ in range(60)]
    texts += [" ".join([*text.split()[: rng.integers(5, 9)], rng.choice(words)]) for text in texts]
    texts = sorted(set(texts))
    vectors = module._unit_vectors(texts).toarray()
    naive = connected_components(vectors @ vectors.T >= module._ALIKE)[1]
    assert 65 < len(set(naive)) < 115
    np.testing.assert_array_equal(pd.factorize(near_copies(texts))[0], pd.factorize(naive)[0])


def test_the_order_of_the_texts_leaves_no_trace():
    texts = np.array([*OTHERS, *(f"Re: {text}" for text in OTHERS[:40])], object)
    order = np.random.default_rng(0).permutation(len(texts))
    np.testing.assert_array_equal(near_copies(texts[order]), near_copies(texts)[order])


def test_a_common_form_and_rows_that_differ_elsewhere_make_no_set():
    lines = [f"generating core file number {at}" for at in range(24)]
    near = NearCopies.of(read_table([*lines[:12], *OTHERS[:99]]), read_table(lines[12:]))
    assert (near.sets < 0).all() and not near.are_usual
    assert NearCopies.of(read_table(lines[:12]), read_table(lines[12:])).are_usual
    rows = pd.DataFrame({"text": OTHERS[:50], "a": range(50), "b": range(50), "c": 0})
    again = rows.assign(a=rows["a"] + 99, b=rows["b"] + 99 * (rows.index < 20))
    sets = NearCopies.of(read_table(rows), read_table(again)).sets
    assert (sets[:50] >= 0).tolist() == [False] * 20 + [True] * 30


def sent_twelve_times(seed):
    rng = np.random.default_rng(seed)
    train, batch = tickets([70] * 3, rng), tickets([60] * 3, rng)
    again = [f"{batch.X[0]} ref {rng.integers(10**6)}" for _ in range(12)]
    model = CSForest(100, random_state=seed).fit(*train)
    result = model.predict_batch([*batch.X[1:], *again])
    return result.is_novel[-12:].mean(), "no clear sign of a new class" in result.verdict


@pytest.mark.slow
def test_a_ticket_that_is_sent_twelve_times_is_covered_and_is_no_news(monkeypatch):
    flagged, is_calm = np.array([sent_twelve_times(seed) for seed in range(16)]).T
    assert flagged.mean() <= 0.05 + margin(flagged) and flagged.mean() < 0.3 and is_calm.sum() >= 14
    monkeypatch.setattr(NearCopies, "of", lambda *tables: None)
    assert np.mean([sent_twelve_times(seed)[0] for seed in range(4)]) > 0.7
