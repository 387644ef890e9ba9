import gzip
import io
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import csforest
from csforest.io import streaming
from tests.cli.test_predict import p_columns
from tests.helpers import blob_task, traffic

FRESH = traffic(60, ["web", "worm"], 5).assign(key=[f"k{i}" for i in range(60)])
TEXT = FRESH.to_csv(index=False)


@pytest.fixture
def frozen(run, files):
    common = ["train.csv", "batch.csv", "--label", "label", "--trees", 100]
    assert run("freeze", *common, "-o", "model", "--results", "own.csv").status == 0
    assert Path("own.csv").read_text() == run("predict", *common, "--no-groups").out
    return csforest.load("model")


@pytest.mark.findings("drift")
@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode(),
        gzip.compress(TEXT.replace("\n", "\r").encode()),
        ("Title\r\n\r\n" + TEXT.upper().replace("K", "k").replace("\n", "\r\n")).encode("utf-16"),
        FRESH.to_csv(index=False, sep=";", decimal=",").encode(),
        FRESH.to_json(orient="records", lines=True).encode(),
        FRESH.to_parquet(),
    ],
    ids=["csv", "gzip", "utf-16", "decimal comma", "jsonl", "parquet"],
)
def test_any_form_in_any_pieces_gives_the_librarys_p_values(run, frozen, content, monkeypatch):
    monkeypatch.setattr(streaming, "_BYTES_AT_ONCE", 301)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(content))))
    status, out, err = run("score", "model", "--id", "key")
    assert (status, err[:7]) == (0, "60 rows")
    np.testing.assert_allclose(p_columns(out), frozen.predict_p(FRESH))
    assert pd.read_csv(io.StringIO(out)).iloc[:, 0].tolist() == FRESH["key"].tolist()


def test_each_row_is_answered_before_the_next_is_sent(frozen):
    command = [sys.executable, "-m", "csforest", "score", "model"]
    header, *rows = TEXT.encode().splitlines(keepends=True)
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0
    ) as child:
        child.stdin.write(header + rows[0])
        assert child.stdout.readline().startswith(b"row,status")
        for number in (1, 2, 3):
            assert child.stdout.readline().startswith(b"%d," % number)
            child.stdin.write(rows[number])
        assert child.communicate(timeout=60)[0].startswith(b"4,")


def test_a_bad_row_is_located_and_leaves_the_earlier_output(run, frozen, monkeypatch):
    monkeypatch.setattr(streaming, "_BYTES_AT_ONCE", 500)
    Path("rows.csv").write_text(TEXT + "many,1,1,tcp,x,True,web,k\n", encoding="utf-8")
    Path("out.csv").write_text("earlier")
    status, _, err = run("score", "model", "rows.csv", "-o", "out.csv")
    assert (status, Path("out.csv").read_text()) == (2, "earlier")
    assert "line 62, column 'bytes'" in err
    assert "not a whole csforest model" in run("score", "rows.csv", "rows.csv").err


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (["yes,1,1,tcp,x,True"], "line 2, column 'bytes': 'yes'"),
        (["1,1,1,tcp,x,yes", "1,1,1,tcp,x,maybe"], "line 3, column 'open': 'maybe'"),
    ],
)
def test_types_come_from_the_model_not_from_the_rows_that_arrive_together(
    run, frozen, rows, message
):
    Path("rows.csv").write_text("\n".join(["bytes,rate,wait,protocol,city,open", *rows]))
    assert message in run("score", "model", "rows.csv").err


@pytest.mark.findings("drift")
def test_the_model_remembers_what_means_missing(run, files):
    run(
        "freeze",
        "train.csv",
        "batch.csv",
        "--label",
        "label",
        "--trees",
        60,
        "--missing",
        "-999",
        "-o",
        "m",
    )
    FRESH.fillna(-999).to_csv("rows.csv", index=False, float_format="%g")
    found = p_columns(run("score", "m", "rows.csv", "-o", "-").out)
    np.testing.assert_allclose(found, csforest.load("m").predict_p(FRESH))


def test_a_stream_of_empty_cells_has_no_rows(run, frozen):
    Path("rows.csv").write_text(",,,\n")
    status, _, err = run("score", "model", "rows.csv", "--no-header")
    assert status == 2
    assert "no rows" in err


def test_a_frame_with_numbers_for_names_is_scored_by_those_names(run):
    train, batch = (pd.DataFrame(part.X).assign(y=part.y) for part in blob_task([60] * 2, [20] * 2))
    frozen = csforest.CSForest(50, random_state=0).fit(train[[0, 1, 2]], train["y"]).freeze(train)
    frozen.save("model")
    batch.assign(reason=range(40)).to_csv("rows.csv", index=False)
    out = run("score", "model", "rows.csv", "--id", "reason", "--details").out
    np.testing.assert_allclose(p_columns(out), frozen.predict_p(batch))
    assert out.splitlines()[0].startswith("id_reason,")


def on_a_pipe(*more):
    line = [sys.executable, "-m", "csforest", "score", "model", *more]
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    # A shell's background job ignores Ctrl-C, and its children would too.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        return subprocess.Popen(line, **pipes)
    finally:
        signal.signal(signal.SIGINT, before)


GOOD = "".join(TEXT.splitlines(keepends=True)[:3]).encode()
JSON = FRESH[:2].to_json(orient="records", lines=True).encode()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (GOOD + b"many,1,1,tcp,x,True,web,k\n" + GOOD.splitlines()[1], "line 4, column 'bytes'"),
        (GOOD + b"1,1,1,tcp,x,True,web,k,and,more\n", "line 4"),
        (GOOD + b"1,1,1,tcp,Z\xfcrich,True,web,k\n", "is not utf-8 text"),
        (GOOD + b"1,\0\n" + b" " * 9000, "line 4: not text"),
        (JSON + b"{broken\n", "line 3: not JSON Lines"),
        (JSON + b'{"city": "\\ud800"}\n', "broken \\u escape"),
    ],
    ids=range(6),
)
@pytest.mark.findings("unexplained")
def test_the_rows_before_a_bad_one_are_answered_and_kept(
    run, frozen, monkeypatch, content, message
):
    for output in ("-", "out.parquet"):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(content))))
        status, out, err = run("score", "model", "-o", output)
        table = pd.read_csv(io.StringIO(out)) if output == "-" else pd.read_parquet(output)
        assert status == 2 and message in err
        np.testing.assert_allclose(table.filter(regex="^p_"), frozen.predict_p(FRESH[:2]))
    assert "out.parquet has the answers for the 2 rows before that" in err


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs signals")
@pytest.mark.parametrize(("ending", "output"), [("SIGINT", "out.csv"), ("SIGTERM", "out.jsonl.gz")])
def test_a_stream_that_is_stopped_keeps_its_answers(run, frozen, ending, output):
    before = set(Path().iterdir())
    with on_a_pipe("-o", output, "--summary", "s.json") as child:
        child.stdin.write(TEXT.encode())
        child.stdin.flush()
        while not list(Path().glob(".out*.part")) or not any(
            path.stat().st_size for path in Path().glob(".out*.part")
        ):
            time.sleep(0.05)
        child.send_signal(getattr(signal, ending))
        assert child.wait(60) == 128 + getattr(signal, ending)
        assert b"60 rows" in child.stderr.read()
    table = pd.read_csv(output) if output == "out.csv" else pd.read_json(output, lines=True)
    assert len(table) == 60 and set(Path().iterdir()) - before == {Path(output), Path("s.json")}
