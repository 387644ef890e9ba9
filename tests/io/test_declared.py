"""What a file declares is used, and is not guessed again."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

from csforest import InputError
from csforest.io.columns import NamedColumns
from csforest.io.grid import Reading
from csforest.io.output.writing import as_text
from csforest.io.tables import read_tables

pytestmark = pytest.mark.filterwarnings("ignore::csforest.errors.Notice")
ARFF = """@relation r
@attribute code {1,2,3}
@attribute size numeric
@attribute day date "dd/MM/yyyy"
@attribute label {a,b}
@data
1,1,01/02/2024,a
3,2,02/03/2024,b
2,3,?,a
"""


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(*names, keep=(), **texts):
        for name, text in texts.items():
            (tmp_path / name).write_text(text)
        paths = [tmp_path / name for name in (*names, *texts)]
        return [
            table.X for table in read_tables(paths, NamedColumns("label", keep=keep), Reading())
        ]

    return read


def is_category(column):
    return isinstance(column.dtype, pd.CategoricalDtype)


def test_arff_categories_and_dates(read):
    train, batch = read(train=ARFF, batch="code,size,day\n3.0,1,2024-02-01\n", keep=["day"])
    assert is_category(train["code"])
    assert not is_category(train["size"])
    assert batch["code"][0] == train["code"][1] == "3"
    assert train["day"][0] == batch["day"][0] == pd.Timestamp("2024-02-01", tz="UTC")
    with pytest.raises(InputError, match=r"line 8.*not a date of the declared form"):
        read(train=ARFF.replace("02/03", "02/13"))


@pytest.mark.parametrize("writer", ["to_parquet", "to_feather", "arrow"])
def test_categories_of_integers(writer, read):
    frame = pd.DataFrame(
        {"code": pd.Categorical([7, 5, 7]), "size": [7, 5, 7], "label": list("aba")}
    )
    if writer == "arrow":
        pq.write_table(pa.Table.from_pandas(frame).replace_schema_metadata(), "train")
    else:
        getattr(frame, writer)("train")
    train, batch = read("train", batch="code,size\n5,5\n")
    assert [is_category(table[name]) for table in (train, batch) for name in ("code", "size")] == [
        1,
        0,
    ] * 2
    assert batch["code"][0] == train["code"][1]


@pytest.mark.parametrize("write", [pyreadstat.write_sav, pyreadstat.write_dta])
def test_scales_with_a_few_value_labels_are_numbers(write, read, run):
    labels = {"age": {99: "99 or more"}, "mood": {1: "none", 5: "good"}, "sex": {1: "f", 2: "m"}}
    rows = np.arange(60)
    frame = pd.DataFrame({"age": 99 - rows // 2, "mood": rows % 5 + 1, "sex": rows % 2 + 1})
    frame["label"] = np.where(rows % 2, "a", "b")
    write(frame, "train", variable_value_labels=labels)
    write(frame[:1], "batch", variable_value_labels=labels)  # here every value has a label
    train, batch = read("train", "batch")
    assert train[["age", "mood"]].to_numpy().tolist() == frame[["age", "mood"]].to_numpy().tolist()
    assert batch.iloc[0].tolist() == [99, 1, "f"]
    assert run("freeze", "train", "train", "--trees", 50, "-o", "model").status == 0
    frame[:1].to_csv("codes", index=False)
    assert run("score", "model", "batch").out == run("score", "model", "codes").out != ""


def test_a_zeek_log_has_the_same_values_as_text_and_as_json(read, run):
    head = "#separator \\x09\n#fields\ttunnels\tttls\tservice\tuser\tok\tlabel\n"
    head += "#types\tset[string]\tvector[interval]\tstring\tstring\tbool\tstring\n"
    lines = "a,b\t60.000000\tdns\t(empty)\tT\tx\n(empty)\t1.000000\t-\tbob\tF\ty\n" * 30
    rows = [
        {"tunnels": ["a", "b"], "ttls": [60.0], "user": "", "ok": True},
        {"tunnels": [], "ttls": [1.0], "user": "bob", "ok": False},
    ]
    train, batch = read(train=head + lines, batch="\n".join(map(json.dumps, rows)))
    assert batch["service"].isna().all()
    cells = [
        t.drop(columns="service")[:2].astype(object).to_numpy(object, na_value="")
        for t in (train, batch)
    ]
    assert cells[0].tolist() == cells[1].tolist()
    run("freeze", "train", "train", "--trees", 50, "-o", "model")
    assert run("score", "model", "batch").status == 0
    with pytest.raises(InputError, match="Did you mean 'servcie'"):
        read("train", batch=json.dumps(rows[0] | {"servcie": "dns"}))


def test_libsvm_with_several_labels(read):
    with pytest.raises(InputError, match=r"line 2: this LIBSVM row has several labels \(1,3\)"):
        read(train="1 1:0.5 2:1\n1,3 1:0.2 3:1\n2 2:1\n")


def test_signs_alone_are_no_formula():
    assert [as_text(cell) for cell in ("-", "+", "+|-", "-1|1")] == ["-", "+", "+|-", "-1|1"]
    assert all(as_text(cell) == f"'{cell}" for cell in ("-1+2", "+cmd|x", "-|A1", "=1", "@"))


TABLE = "mass,speed,label\n1.5,20,a\n2.5,30,b\n3.5,50,a\n4.5,70,b\n"
PIPES = ["| " + line.replace(",", " | ") + " |\n" for line in TABLE.splitlines()]


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (f"Here is the table:\n\n```csv\n{TABLE}```\nAnything else?\n", "Markdown"),
        (
            "".join(["Title\n", PIPES[0], "|---|---:|:--|\n", *PIPES[1:], "\nSource: us\n"]),
            "Markdown",
        ),
        (TABLE.replace("label\n", "label\nkg,m/s,\n"), "holds units"),
        (TABLE.replace("label\n", "label\n[kg],,\n"), "holds units"),
        (TABLE.replace("label\n", "label\n-,-,\n"), "holds units"),
    ],
)
def test_markdown_and_a_row_of_units(text, note, read, run):
    with pytest.warns(UserWarning, match=note):
        train, batch = read(train=TABLE, batch=text)
    assert batch.equals(train)
    run("freeze", "train", "train", "--trees", 50, "-o", "model")
    assert run("score", "model", "batch").out == run("score", "model", "train").out


def test_a_first_row_of_data_is_not_taken_for_units_nor_a_ticket_for_markdown(read):
    with pytest.raises(InputError, match="'<LOD'"):
        read(train=TABLE, batch=TABLE.replace("1.5,20", "<LOD,<LOD"))
    assert len(read(train=TABLE.replace("1.5,20", "NA,NA"))[0]) == 4
    assert len(read(train='note,label\n"see\n```\ncode\n```\n",a\nfine,b\n')[0]) == 2


def test_a_stray_full_stop_makes_no_new_category(read):
    _, batch = read(train="via,label\ntcp,a\nudp,b\n", batch="via\ntcp.\nudp\n")
    assert batch["via"].tolist() == ["tcp", "udp"]


def test_a_row_of_units_that_arrives_alone(monkeypatch, run):
    Path("train").write_text(TABLE)
    run("freeze", "train", "train", "--trees", 50, "-o", "model")
    Path("rows").write_text(TABLE.replace("label\n", "label\nkg,m/s,\n"))
    monkeypatch.setattr("csforest.io.streaming._BYTES_AT_ONCE", 4)
    outcome = run("score", "model", "rows")
    assert "holds units" in outcome.err
    assert outcome.out == run("score", "model", "train").out


def test_a_model_of_zeeks_text_tells_an_empty_text_from_a_gap_in_json(run):
    head = "#separator \\x09\n#fields\tuser\tsize\tlabel\n#types\tstring\tcount\tstring\n"
    lines = "".join(f"(empty)\t{at % 7}\tempty\n-\t{at % 7}\tunset\n" for at in range(40))
    Path("log").write_text(head + lines)
    Path("rows").write_text('{"user": "", "size": 3}\n{"size": 3}\n')
    run("freeze", "log", "log", "--trees", 50, "-o", "model")
    found = run("score", "model", "rows", "--details").out
    assert pd.read_csv(io.StringIO(found))["best_guess"].tolist() == ["empty", "unset"]
