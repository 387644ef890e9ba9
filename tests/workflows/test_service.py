import gc
import json
import weakref

import numpy as np
import pandas as pd
import pytest

from csforest import CSForest, InputError
from csforest.workflows import keeping
from csforest.workflows.keeping import Keeper
from csforest.workflows.service import Service
from tests.helpers import blob_task, patients, tickets, traffic_pair


def service_of(frozen):
    return Service(frozen, 0.05, 0.05, [], lambda finding: None)


def body(rows, **more):
    return json.dumps({"rows": rows, **more}).encode()


def p_values(lines):
    return np.array([list(line["p_values"].values()) for line in lines])


@pytest.mark.findings("few_groups", "groups")
def test_subjects_subgroups_and_times_are_read_and_requests_do_not_mingle():
    rng = np.random.default_rng(0)

    def draw(first):
        X, y, who = patients([40, 40], rng, 3, first)
        when = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(99, size=len(y)), "D")
        return pd.DataFrame(X).rename(columns=str).assign(who=who, site=who % 2, when=when), y

    model = CSForest(60, random_state=0).fit(*draw(0), groups="who", within="site")
    frozen, fresh = model.freeze(draw(100)[0]), draw(200)[0][:12]
    rows = json.loads(fresh.to_json(orient="records", date_format="iso", double_precision=15))
    nameless = [{key: own for key, own in row.items() if key != "who"} for row in rows]
    service = service_of(frozen)
    bodies = body(rows), body(nameless), body([rows[0], nameless[1]]), body(rows[:3], explain=True)
    named, unnamed, mixed, explained = service.answer(bodies)
    np.testing.assert_array_equal(p_values(named), frozen.predict_p(fresh))
    np.testing.assert_array_equal(p_values(unnamed), p_values(named))
    assert isinstance(mixed, InputError) and (mixed.row, mixed.column) == (1, "who")
    assert "reason" in explained[0] and "reason" not in named[0]
    assert service.watch.n_counted == 4 + 12
    (late,) = service.answer([body([rows[0] | {"when": "soon"}])])
    assert "column 'when': 'soon' is not a date" in str(late)


@pytest.mark.findings("encoder")
def test_models_of_arrays_and_of_lists_of_texts_have_columns_too():
    train, batch = blob_task([60, 60], [30, 30])
    frozen = CSForest(60, random_state=0).fit(*train).freeze(batch.X)
    rows = [{str(at + 1): value for at, value in enumerate(row)} for row in train.X[:5] + 0.1]
    (lines,) = service_of(frozen).answer([body(rows)])
    np.testing.assert_array_equal(p_values(lines), frozen.predict_p(train.X[:5] + 0.1))

    train, batch, fresh = (tickets([50, 50], np.random.default_rng(seed)) for seed in range(3))
    frozen = CSForest(60, random_state=0).fit(*train).freeze(batch.X)
    (lines,) = service_of(frozen).answer([body([{"text": own} for own in fresh.X])])
    np.testing.assert_array_equal(p_values(lines), frozen.predict_p(fresh.X))


@pytest.mark.findings("new_value")
def test_rows_wait_while_they_cannot_be_kept_but_not_without_end(tmp_path, monkeypatch):
    monkeypatch.setattr(keeping, "_ROWS_OF_A_FILE", 2)
    train, batch = traffic_pair()
    model = CSForest(60, random_state=0).fit(train.drop(columns="label"), train["label"])
    service, complaints = service_of(model.freeze(batch)), []
    service.keeper = Keeper(folder := tmp_path / "kept", service.reader, complaints.append)
    folder.rmdir()
    folder.write_text("in the way")
    for row in json.loads(batch[:25].to_json(orient="records")):
        assert len(service.answer([body([row])])[0]) == 1
    service.keeper.close()
    assert "20 scored rows have not been kept yet" in complaints[-1] and service.keeper.n_lost == 5
    folder.unlink()
    service.keeper.close()
    assert pd.read_parquet(folder)["bytes"].tolist() == batch["bytes"][:20].tolist()


def test_a_refusal_holds_on_to_no_request():
    class Bodies(list):
        """Unlike a list, it can be watched."""

    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(80, 2)), np.arange(80) % 2
    service = service_of(CSForest(60, random_state=0).fit(X, y).freeze(rng.normal(size=(60, 2))))
    wrong = dict.fromkeys(service.example(), "many")
    bodies = Bodies([b"{", b"[" * 100_000, body([wrong])])
    watched = weakref.ref(bodies)
    gc.disable()
    try:
        answers = service.answer(bodies)
        del bodies
        assert all(isinstance(own, InputError) for own in answers) and watched() is None
    finally:
        gc.enable()
