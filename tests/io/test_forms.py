"""Each way of saving a table, applied to one file only, gives the p-values of the clean pair."""

import bz2
import csv
import gzip
import io
import lzma
import sys
import zipfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from csforest import CSForest
from csforest.io.columns import NamedColumns
from csforest.io.grid import Reading
from csforest.io.tables import read_tables
from tests.helpers import traffic_pair

pytestmark = pytest.mark.filterwarnings("ignore::csforest.errors.ReadingNotice")


def clean_pair():
    train, batch = traffic_pair()
    return [f.assign(city=f["city"].mask(f.index % 11 == 3)) for f in (train, batch)]


def p_values(train, batch):
    return CSForest(60, random_state=0).fit(*train).predict_p(batch)


@cache
def expected():
    train, batch = clean_pair()
    return p_values((train.drop(columns="label"), train["label"]), batch)


def text(frame, **options):
    return frame.to_csv(index=False, **options)


def binary(write):
    def form(frame):
        buffer = io.BytesIO()
        write(frame, buffer)
        return buffer.getvalue()

    return form


def zipped(frame, buffer):
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("rows.csv", text(frame))


def grouped(frame, mark):
    return frame.assign(bytes=[f"{n:,}".replace(",", mark) for n in frame["bytes"]])


def spelt(frame, no, yes):
    return text(frame.assign(open=frame["open"].map({False: no, True: yes})))


def as_arrays(frame, buffer):
    filled = frame.fillna({"city": ""})
    np.savez(buffer, **{name: np.array(column.tolist()) for name, column in filled.items()})


FORMS = {
    **{e: lambda f, e=e: text(f).encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    **{e: lambda f, e=e: text(f).encode(e) for e in ("cp1252", "cp850", "mac_roman")},
    **{f"sep {s!r}": lambda f, s=s: text(f, sep=s) for s in ";\t|"},
    **{f"end {e!r}": lambda f, e=e: text(f, lineterminator=e) for e in ("\r", "\r\n")},
    **{f"gap {w}": lambda f, w=w: text(f, na_rep=w) for w in ("NA", "null", "?", "#N/A", "NaN")},
    **{f"groups {m!r}": lambda f, m=m: text(grouped(f, m)) for m in (",", " ", "'", "\xa0")},
    **{f"bool {y}": lambda f, p=(n, y): spelt(f, *p) for n, y in [(0, 1), "NY", ("no", "Yes")]},
    **{m.__name__: lambda f, m=m: m.compress(text(f).encode()) for m in (gzip, bz2, lzma)},
    "zip": binary(zipped),
    "parquet": binary(lambda f, buffer: f.astype({"city": "category"}).to_parquet(buffer)),
    "xlsx": binary(lambda f, buffer: f.to_excel(buffer, index=False, startrow=2, startcol=1)),
    "xlsx with text": binary(lambda f, buffer: grouped(f, ".").to_excel(buffer, index=False)),
    "npz": binary(as_arrays),
    "jsonl": lambda f: f.to_json(orient="records", lines=True),
    "decimal comma": lambda f: text(f, sep=";", decimal=","),
    "quoted decimal comma": lambda f: text(f, decimal=","),
    "German": lambda f: text(grouped(f, "."), sep=";", decimal=","),
    "quoted": lambda f: text(f, quoting=csv.QUOTE_ALL),
    "currency": lambda f: text(f.assign(bytes=[f"${n:,}" for n in f["bytes"]])),
    "zeros": lambda f: text(f.assign(bytes=[f"{n:06}" for n in f["bytes"]])),
    "titles": lambda f: "Export, week 7\n\nMade by;hand\n" + text(f),
    "padded titles": lambda f: "Export;;;;;;\n;;;;;;\n" + text(f, sep=";"),
    "sep line": lambda f: "sep=;\n" + text(f, sep=";"),
    "blank rows": lambda f: text(f).replace("\n", "\n\n,,,,,,\n", 9),
    "empty columns": lambda f: text(f).replace("\n", ",,\n"),
    "trailing separator": lambda f: text(f).replace("\n", ",\n").replace(",\n", "\n", 1),
    "padding": lambda f: text(f).replace(",", " , "),
    "header case": lambda f: text(f.rename(columns=lambda name: f" {name.upper()} ")),
    "category case": lambda f: text(f.assign(city=f["city"].str.upper() + " ")),
    "mixed case": lambda f: text(
        f.assign(city=f["city"].where(f.index < 99, f["city"].str.lower()))
    ),
    "index": lambda f: f.to_csv(),
    "column order": lambda f: text(f.iloc[:, ::-1]),
}


@pytest.mark.slow
@pytest.mark.findings("new_value")
@pytest.mark.parametrize("changed", [0, 1], ids=["train", "batch"])
@pytest.mark.parametrize("name", FORMS)
def test_form(name, changed, tmp_path):
    paths = [tmp_path / "train", tmp_path / "batch"]
    for at, (frame, path) in enumerate(zip(clean_pair(), paths, strict=True)):
        content = FORMS[name](frame) if at == changed else text(frame)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    train, batch = read_tables(paths, NamedColumns("label"), Reading())
    np.testing.assert_array_equal(p_values((train.X, train.y), batch.X), expected())


def test_standard_input_no_header_and_a_batch_without_the_label(tmp_path, monkeypatch):
    train, batch = clean_pair()
    path = tmp_path / "train.csv"
    train[["label", *train.columns[:-1]]].to_csv(path, index=False, header=False)
    piped = gzip.compress(text(batch.drop(columns="label"), header=False).encode())
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(piped)))
    known, new = read_tables([path, Path("-")], NamedColumns("1"), Reading(no_header=True))
    assert new.y is None
    assert new.X.columns.tolist() == list("234567")
    assert new.X["2"].tolist() == batch["bytes"].tolist()
    assert known.y.tolist() == train["label"].tolist()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "label", "shape", "n_classes"),
    [
        ("cardiotocography.csv", "NSP", (2126, 22), 3),
        ("dry_bean.csv.gz", "Class", (13611, 16), 7),
        ("kddcup.data_10_percent.gz", "-1", (494021, 41), 23),
        ("mnist.npz", "y", (30000, 784), 10),
    ],
)
def test_real_files_are_read_as_they_are(data_folder, name, label, shape, n_classes):
    (table,) = read_tables(
        [data_folder / name], NamedColumns(label), Reading(no_header=label == "-1")
    )
    assert (table.X.shape, len(pd.unique(table.y))) == (shape, n_classes)
    assert table.X.select_dtypes("category").shape[1] == (3 if label == "-1" else 0)
