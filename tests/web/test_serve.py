import base64
import io
import json
import os
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from prometheus_client.parser import text_string_to_metric_families

import csforest
from csforest import CSForest, Workspace
from csforest.findings import listening
from tests.helpers import tickets, traffic, write_image_folders
from tests.web.running import Server

pytestmark = [pytest.mark.slow, pytest.mark.findings("new_value")]
KNOWN = ["web", "mail", "scan"]
FRESH = traffic(120, [*KNOWN, "worm"], 7).drop(columns="label")
ROWS = json.loads(FRESH.to_json(orient="records"))


def predict(server, rows, headers=(), **more):
    return server.ask("/predict", json.dumps({"rows": rows, **more}), headers)


def assert_same(answers, frozen, X):
    with listening(lambda _: None):
        result = frozen.predict_batch(X)
        decided, reasons = result.decide(0.05), frozen.explain(X, result)["reason"]
    found = pd.DataFrame(answers)
    assert found["status"].tolist() == result.status.tolist()
    assert found["labels"].tolist() == [result.classes[own].tolist() for own in result.sets]
    np.testing.assert_array_equal(pd.DataFrame(found["p_values"].tolist()), result.p_values)
    assert found[decided.columns].to_dict("list") == decided.to_dict("list")
    assert found["reason"].fillna("").tolist() == reasons.tolist()
    assert {"novel", "single"} <= set(found["status"]) and found["accepted"].any()


def metric(server, name, **labels):
    families = text_string_to_metric_families(server.ask("/metrics").text)
    samples = (own for family in families for own in family.samples)
    return sum(
        own.value for own in samples if own.name == name and labels.items() <= own.labels.items()
    )


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    train, batch = traffic(400, KNOWN, 0), traffic(300, [*KNOWN, "worm"], 1)
    fitted = CSForest(150, random_state=0).fit(train.drop(columns="label"), train["label"])
    fitted.freeze(batch).save(path := tmp_path_factory.mktemp("serve") / "model")
    return path


@pytest.fixture(scope="module")
def server(model):
    with Server("serve", model, "--max-body", 1, "--id", "flow") as server:
        yield server


def test_rows_of_a_table_get_what_the_model_gives_them_however_they_come(server, model):
    assert server.ask("/health").json()["status"] == "ready"
    whole = predict(server, ROWS, explain=True).json()["rows"]
    assert_same(whole, csforest.load(model), FRESH)
    sizes = [1, 1, 3, 20] * 4
    pieces = np.split(np.arange(len(ROWS)), np.cumsum(sizes))
    with ThreadPoolExecutor(8) as pool:  # so that several are scored together
        replies = pool.map(
            lambda own: predict(server, [ROWS[at] for at in own], explain=True), pieces
        )
        assert [row for reply in replies for row in reply.json()["rows"]] == whole
    respelt = {"bytes": str(ROWS[0]["bytes"]), "protocol": f" {ROWS[0]['protocol'].upper()}"}
    (answer,) = predict(server, [ROWS[0] | respelt | {"flow": 7, "more": [{}]}]).json()["rows"]
    assert answer.pop("id") == {"flow": 7} and answer | {"reason": whole[0]["reason"]} == whole[0]
    assert predict(server, []).json()["rows"] == []


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"bytes": "many"}, "'many' is not a number"),
        ({"bytes": [1]}, "a list or an object"),
        ({"city": {"a": 1}}, "a list or an object"),
        ({"rate": float("inf")}, "infinite"),
        ({"bytes": 10**400}, "too large"),
        ({"open": "perhaps"}, "'perhaps' is not"),
        ({"city": "\ud800"}, "broken"),
    ],
)
def test_a_bad_row_is_named_with_its_column(server, change, words):
    before = metric(server, "csforest_rows_total")
    reply = predict(server, [ROWS[0], ROWS[1] | change])
    (column,) = change
    assert (reply.status, reply.json()["row"], reply.json()["column"]) == (422, 1, column)
    assert f"rows[1], column {column!r}" in reply.json()["error"] and words in reply.json()["error"]
    assert metric(server, "csforest_rows_total") == before


@pytest.mark.parametrize(
    ("body", "status", "words"),
    [
        (b"", 400, "not JSON"),
        (b"\xff\xfe\xfd", 400, "not JSON"),
        (b'[{"bytes": 1}]', 400, "no list of rows"),
        (b'{"rows": [], "explain": "yes"}', 400, "true or false"),
        (b'{"rows": [' + b"9" * 5000 + b"]}", 400, "not JSON"),
        (b"[" * 900_000, 400, "nested more than 20 deep"),
        (b'{"rows": [{"a": ' + b"[" * 30 + b"]" * 30 + b"}]}", 400, "nested more than 20 deep"),
        (b'{"rows": [' + b"0," * 10_000 + b"0]}", 413, "10,000 rows at most"),
        (b" " * 1_000_001, 413, "limit of 1 MB"),
        (b'{"rows": [3]}', 422, "rows[0]: a row must be an object"),
        (b'{"rows": [{"Bytes": 1}]}', 422, "Did you mean 'Bytes'?"),
    ],
    ids=range(11),
)
def test_a_bad_body_is_refused_in_words(server, body, status, words):
    reply = server.ask("/predict", body)
    assert reply.status == status and words in reply.json()["error"]


def test_a_body_that_is_too_large_is_refused_before_it_is_sent(server):
    with socket.create_connection(("127.0.0.1", server.port), timeout=20) as client:
        client.sendall(
            b"POST /predict HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9000000000\r\n\r\n"
        )
        assert client.recv(100).startswith(b"HTTP/1.1 413")


def test_the_description_and_the_metrics_are_this_models(server):
    api = server.ask("/openapi.json").json()
    row = api["components"]["schemas"]["Row"]
    assert (
        row["required"] == FRESH.columns.tolist()
        and "udp" in row["properties"]["protocol"]["examples"]
    )
    schema = api["paths"]["/predict"]["post"]["requestBody"]["content"]["application/json"][
        "schema"
    ]
    (answer,) = server.ask("/predict", json.dumps(schema["examples"][0])).json()["rows"]
    assert list(answer) == api["components"]["schemas"]["Answer"]["required"]
    assert all(f"<code>{name}</code>" in server.ask("/docs").text for name in FRESH)

    asked = [
        ("csforest_rows_total", {"status": "novel"}),
        ("csforest_guesses_total", {"class": "web", "accepted": "true"}),
        ("csforest_request_seconds_count", {}),
        ("csforest_requests_total", {"code": "400"}),
    ]
    before = np.array([metric(server, name, **labels) for name, labels in asked])
    rows = pd.DataFrame(predict(server, ROWS).json()["rows"])
    server.ask("/predict", "")
    after = np.array([metric(server, name, **labels) for name, labels in asked])
    is_web = (rows["best_guess"] == "web") & rows["accepted"]
    assert (after - before).tolist() == [(rows["status"] == "novel").sum(), is_web.sum(), 1, 1]


def test_only_this_computer_is_answered_unless_there_is_a_key(server, model, run):
    assert predict(server, ROWS[:1], {"Host": "shop.example"}).status == 403
    assert predict(server, ROWS[:1], {"Origin": "http://shop.example"}).status == 403
    assert "CSFOREST_KEY, or pass --no-key" in run("serve", model, "--host", "0.0.0.0").err
    assert "not blank" in run("serve", model, "--key", " ").err
    assert "is in use" in run("serve", model, "--port", server.port).err
    with Server("serve", model, env=os.environ | {"CSFOREST_KEY": "sesame"}) as keyed:
        basic = f"Basic {base64.b64encode(b'me:sesame').decode()}"
        given = ["", "Bearer sesam", "Basic ?", "Bearer sesame", basic]
        statuses = [predict(keyed, ROWS[:1], {"Authorization": own}).status for own in given]
        assert statuses == [401, 401, 401, 200, 200]
        assert [keyed.ask(path).status for path in ("/health", "/metrics", "/docs")] == [
            200,
            401,
            401,
        ]


def test_the_watch_warns_and_a_request_under_way_outlasts_sigterm(model, tmp_path):
    server = Server("serve", model, "--keep", tmp_path / "kept")
    assert predict(server, ROWS).json()["warning"] is None
    strange = [row | {"bytes": 10**6 + at} for at, row in enumerate(ROWS * 3)]
    assert "freeze the model again" in predict(server, strange).json()["warning"]
    assert server.ask("/health").json()["warned_at"] > 120 and metric(
        server, "csforest_watch_warned"
    )
    body = json.dumps({"rows": ROWS[:5]}).encode()
    with closing(server.connect()) as client:
        client.request("POST", "/predict", body[:50], {"Content-Length": str(len(body))})
        server.ask("/health")  # by now, the server has seen the request begin
        server.process.terminate()
        time.sleep(0.5)
        client.send(body[50:])
        assert len(json.loads(client.getresponse().read())["rows"]) == 5
    assert server.stop() == 0
    kept = pd.read_parquet(tmp_path / "kept")
    assert kept["bytes"].tolist() == [row["bytes"] for row in [*ROWS, *strange, *ROWS[:5]]]


def table_files():
    for seed, name in enumerate(["train", "batch", "fresh"]):
        rows = traffic(300, KNOWN + ["worm"] * (seed > 0), seed)
        rows.assign(flow=[f"f{seed}-{at}" for at in rows.index]).to_csv(f"{name}.csv", index=False)
    fresh = pd.read_csv("fresh.csv")
    return "train.csv", "batch.csv", fresh, json.loads(fresh.to_json(orient="records"))


def text_files():
    for seed, name in enumerate(["train", "batch", "fresh"]):
        X, y = tickets([90] * (3 + (seed > 0)), np.random.default_rng(seed))
        pd.DataFrame({"text": X, "label": y}).to_csv(f"{name}.csv", index=False)
    fresh = pd.read_csv("fresh.csv")
    return "train.csv", "batch.csv", fresh, fresh.to_dict("records")


def image_files():
    write_image_folders()
    paths = sorted(Path("batch").iterdir())
    rows = [{"image": base64.b64encode(path.read_bytes()).decode()} for path in paths]
    rows[0]["image"] = f"data:image/png;base64,{rows[0]['image']}"
    Image.new("RGB", (8, 8)).save("batch/extra.png")  # or the kept rows would be this batch again
    return "train", "batch", pd.DataFrame({"image": paths}), rows


@pytest.mark.findings("encoder", "known_only", "repeats")
@pytest.mark.parametrize("kind", [table_files, text_files, image_files])
def test_from_a_workspace_to_an_endpoint_and_back(kind, run):
    train, batch, fresh, rows = kind()
    for line in (
        ["init", "ws", train, "--trees", 150],
        ["add", "ws", batch],
        ["freeze", "ws", "-o", "m"],
    ):
        assert run(*line).status == 0
    with Server("serve", "m", "--keep", "kept") as server:
        answers = predict(server, rows, explain=True).json()["rows"]
        if kind is image_files:
            Image.new("1", (9000, 9000)).save(huge := io.BytesIO(), "PNG")
            cut = base64.b64decode(rows[1]["image"])[:60]
            sent = [base64.b64encode(own).decode() for own in (huge.getvalue(), cut, b"%!PS-Adobe")]
            sent += [str(fresh["image"][0].absolute()), f"{server.base}/health"]
            assert {predict(server, [{"image": own}]).status for own in sent} == {422}
    assert_same(answers, csforest.load("m"), fresh)
    Path("kept").rename("june")
    assert run("add", "ws", "june", "-o", "out.csv").status == 0
    out = pd.read_csv("out.csv")
    assert len(out) == len(rows) and (kind is not table_files or out["flow"].equals(fresh["flow"]))
    guesses = pd.Series([own["best_guess"] for own in answers])
    assert (out["best_guess"] == guesses)[out["accepted"]].mean() > 0.95
    assert len(Workspace("ws")) == 2
