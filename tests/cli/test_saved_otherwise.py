"""One table, as spreadsheets and other systems save it, gives one result."""

import io
import re
import shutil
import unicodedata
from pathlib import Path

import pandas as pd
import pytest

from tests.helpers import traffic

pytestmark = pytest.mark.slow
NAMES = {"rate": "débit moyen", "city": "Ville d'été", "label": "catégorie"}
CLASSES = {"web": "toile", "mail": "mél", "scan": "sondé", "worm": "ver"}
OPTIONS = "--label", "catégorie", "--trees", 40


def decomposed(text):
    return unicodedata.normalize("NFD", text)


def with_header(change):
    return lambda table: table.rename(columns=change).to_csv(index=False).encode()


def as_workbook(table):
    table.to_excel(content := io.BytesIO(), index=False)
    return content.getvalue()


FORMS = {
    "continental": lambda t: t.to_csv(index=False, sep=";", decimal=",").encode("cp1252"),
    "unicode text": lambda t: t.to_csv(index=False, sep="\t").encode("utf-16"),
    "marked": lambda t: t.to_csv(index=False, lineterminator="\r\n").encode("utf-8-sig"),
    "old mac": lambda t: t.to_csv(index=False, lineterminator="\r").encode("mac_roman"),
    "hinted": lambda t: ("sep=|\n" + t.to_csv(index=False, sep="|", quoting=1)).encode(),
    "decomposed": lambda t: decomposed(t.to_csv(index=False)).encode(),
    "workbook": as_workbook,
    "shouted": with_header(lambda name: f" {name.upper()}\N{NO-BREAK SPACE}"),
}


@pytest.fixture
def tables(run):
    made = {}
    for seed, (name, n_kinds) in enumerate([("train", 3), ("batch", 4)]):
        table = traffic(150, list(CLASSES)[:n_kinds], seed)
        made[name] = table.replace({"label": CLASSES}).rename(columns=NAMES)
        made[name].to_csv(f"{name}.csv", index=False)
    return made


def results(outcome):
    assert outcome.status == 0, outcome.err
    return unicodedata.normalize("NFC", outcome.out)


@pytest.mark.parametrize("name", ["train", "batch"])
def test_either_file_of_predict(run, tables, name):
    line = "predict", "train.csv", "batch.csv", *OPTIONS, "--no-groups"
    expected = pd.read_csv(io.StringIO(results(run(*line))))
    for form, saved in FORMS.items():
        Path(f"{name}.csv").write_bytes(saved(tables[name]))
        found = pd.read_csv(io.StringIO(results(run(*line))))
        pd.testing.assert_frame_equal(found, expected, obj=form)


@pytest.mark.parametrize("sign", "._")
def test_a_header_that_r_or_sql_has_respelt_is_named(run, tables, sign):
    Path("rows").write_bytes(with_header(lambda name: re.sub(r"\W", sign, name))(tables["batch"]))
    assert run("init", "space", "train.csv", *OPTIONS).status == 0
    for line in (("predict", "train.csv", "rows", *OPTIONS), ("add", "space", "rows")):
        outcome = run(*line)
        assert outcome.status == 2 and f"Did you mean 'débit{sign}moyen'" in outcome.err


def test_a_workspaces_batch_and_its_sheet(run, tables):
    assert run("init", "blank", "train.csv", *OPTIONS).status == 0

    def exported(saved):
        shutil.rmtree("space", ignore_errors=True)
        shutil.copytree("blank", "space")
        Path("rows").write_bytes(saved(tables["batch"].drop(columns="catégorie")))
        results(run("add", "space", "rows", "--name", "may"))
        sheet = pd.read_csv(io.StringIO(results(run("export", "space", "--to-label", 30))))
        sheet["label"] = sheet.merge(tables["batch"], "left", ["bytes", "débit moyen"])["catégorie"]
        Path("sheet").write_bytes(saved(sheet))
        results(run("label", "space", "sheet"))
        return pd.read_csv(io.StringIO(results(run("export", "space"))))

    expected = exported(with_header(str))
    assert expected["label"].count() == 30
    for form, saved in FORMS.items():
        pd.testing.assert_frame_equal(exported(saved), expected, obj=form)
