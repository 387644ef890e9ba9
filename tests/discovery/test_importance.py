import numpy as np
import pandas as pd
import pytest

from csforest import CSForest, InputError
from csforest.data.kinds import numbers_of
from csforest.discovery.importance import _of_column
from tests.helpers import TOPICS, tickets

RNG = np.random.default_rng


def test_three_informative_columns_among_200_come_first():
    rng, y = RNG(0), np.arange(600) % 3
    X = pd.DataFrame(rng.normal(size=(600, 200))).rename(columns=str)
    X["17"] += 1.5 * y  # the second class is in the middle
    X["80"] *= np.array([0.3, 3, 1])[y]
    X["133"] = np.where(rng.random(600) < 0.6, y, rng.integers(3, size=600)).astype(str)
    X["9"] = rng.integers(300, size=600).astype(str)  # many categories fit anything by chance
    top = CSForest().fit(X, y).top_columns(n=3).set_index(["name", "column"])["pattern"]
    assert all(set(top[k].index) == {"17", "80", "133"} for k in (0, 1))
    assert top.xs("17", level=1).tolist() == ["low", "in the middle", "high"]
    assert (top[1, "80"], top[2, "133"]) == ("at both ends", "'2'")


def test_the_score_is_the_largest_difference_within_any_range():
    rng, sets = RNG(1), np.repeat([0, 1, 2], 40)
    values = rng.integers(6, size=120) + 2 * (sets == 1)
    for k, score in enumerate(_of_column(numbers_of(values), sets, 2)[1]):
        own, rest = values[sets == k], values[(sets != k) & (sets < 2)]
        ranges = (range(low, high) for low in range(8) for high in range(low, 9))
        best = max(abs(np.isin(own, r).mean() - np.isin(rest, r).mean()) for r in ranges)
        assert score == pytest.approx(best - np.sqrt(1 / len(own) + 1 / len(rest)))


def test_words_set_texts_apart():
    model = CSForest().fit(*tickets([60] * 3, RNG(0)))
    for line in model.top_columns(n=4).itertuples():
        assert line.pattern.split("'")[1] in TOPICS[line.name].split()
    with pytest.raises(InputError, match="both the batch and its result"):
        model.top_columns(["my card"])
