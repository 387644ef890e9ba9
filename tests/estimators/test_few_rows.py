"""A few rows take short cuts through every step. They must get just what many rows get."""

import numpy as np
import pandas as pd
import pytest

import csforest
from csforest import CSForest
from csforest.data.few_rows import FEW_ROWS
from csforest.runtime.parallel import Threads
from tests.helpers import traffic_pair


def awkward(frame, rng):
    n_rows = len(frame)
    return frame.drop(columns="label").assign(
        single=rng.normal(size=n_rows).astype("f4"),
        half=rng.normal(size=n_rows).astype("f2"),
        long=2**60 + rng.integers(99, size=n_rows),
        byte=rng.integers(255, size=n_rows, dtype="u1"),
        huge=rng.choice([0.0, -0.0, 1e-300, 1e300, 3.5], n_rows),
        when=pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(99, size=n_rows), "D"),
        nullable=pd.array(rng.choice([1, 2, 5, None], n_rows), "Int64"),
        **{f"x{at}": rng.normal(size=n_rows) for at in range(50)},
    )


@pytest.mark.parametrize("coverage", ["class", "overall"])
@pytest.mark.filterwarnings("ignore")
def test_each_step_gives_one_row_what_it_gives_it_among_many(coverage, tmp_path):
    rng, (train, batch) = np.random.default_rng(0), traffic_pair()
    reference, model = awkward(batch, rng), CSForest(100, coverage=coverage, random_state=0)
    model.fit(awkward(train, rng), train["label"]).freeze(reference).save(tmp_path / "model")
    frozen = csforest.load(tmp_path / "model")
    rows = pd.concat([reference[:8], reference[8:16].round(5), awkward(batch, rng)[:8]])
    rows = rows.astype({"single": "f8", "x0": "f4", "bytes": "f8"}).reset_index(drop=True)
    rows.loc[20, ["city", "rate"]], rows.loc[21, "protocol"] = ["Oslo", np.nan], None
    assert len(rows) > FEW_ROWS and frozen._model.ensemble._stacks

    def steps(rows, model=frozen._model):
        table = model.schema.read(rows, "")
        codes, found = model.encoder.encode(table), model.index.find(table)
        every_bag = np.ones((len(rows), len(model.ensemble.bags)), bool)
        scores = model.ensemble.scores(table, codes, every_bag, Threads(1)).swapaxes(0, 1)
        out = found.drawn[0].units.out
        return codes, model.index.hasher.keys(table), out, scores, frozen.predict_p(rows)

    for size in (1, 3, 12):
        parts = [steps(rows[at : at + size]) for at in range(0, len(rows), size)]
        for whole, pieces in zip(steps(rows), zip(*parts, strict=True), strict=True):
            np.testing.assert_array_equal(np.concatenate(pieces), whole)


@pytest.mark.filterwarnings("ignore")
def test_dicts_are_read_as_a_frame_of_them_would_be():
    rng, (train, batch) = np.random.default_rng(0), traffic_pair()
    reference = awkward(batch, rng)
    frozen = (
        CSForest(100, random_state=0).fit(awkward(train, rng), train["label"]).freeze(reference)
    )
    rows = pd.concat([reference[:10], awkward(batch, rng)[:10]]).to_dict("records")
    rows[3] |= {"city": None, "bytes": None, "open": 1, "protocol": 7, "rate": "0.5", "long": None}
    rows[4] |= {"city": "Oslo", "wait": float("nan"), "bytes": 2**70}
    for size in (1, 2, 20):
        for some in (rows[at : at + size] for at in range(0, 20, size)):
            expected = frozen.predict_p(pd.DataFrame(some, dtype=object))
            np.testing.assert_array_equal(frozen.predict_p(some), expected)
