"""Review sheets as they come back: changed by a spreadsheet, or away from their surroundings."""

import contextlib
import shutil
import unicodedata
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from csforest.io import review
from tests.cli.test_review import filled
from tests.helpers import cells, pictures, write_image_folders

WORDS = {
    "reçu": "facture remboursé prélèvement paiement carte débité frais relevé coût",
    "accès": "compte bloqué réinitialiser identifiant connexion clé code mél vérifier",
    "jardin": "rosé compost haie graines pelouse été bêche désherber élagage",
}
PREDICT = "predict", "train.csv", "batch.csv", "--trees", 60
IMAGES = "predict", "train", "batch", "--trees", 60
CELLS = "predict", "train.h5ad", "batch.h5ad", "--label", "type", "--trees", 60


def read(name):
    return pd.read_csv(name, dtype=str, keep_default_na=False)


def learn(run, sheet, line=PREDICT, **how):
    sheet.to_csv("filled.csv", index=False, **how)
    outcome = run(*line, "--learn", "filled.csv")
    assert outcome.status == 0, outcome.err
    return outcome


@pytest.fixture
def sheet(run):
    """A sheet whose random rows are labelled, and whose groups are named."""
    rng = np.random.default_rng(0)
    for name, n_classes in (("train", 2), ("later", 3), ("batch", 3)):
        labels = list(WORDS)[:n_classes] * (120 // n_classes)
        texts = [" ".join(rng.choice(WORDS[own].split(), 6)) for own in labels]
        codes = rng.choice(["007", "1-2", "MARCH1"], len(texts))
        table = pd.DataFrame({"text": texts, "code": codes, "label": labels})
        table.to_csv(f"{name}.csv", index=False)
    assert run(*PREDICT, "--review", "sheet.csv").status == 0
    own, truth = read("sheet.csv"), dict(zip(texts, labels, strict=True))
    own["review_name"] = own["text"].map(truth).where(own["review_part"] != "group", "")
    return own


def garbled(sheet):
    return sheet.assign(
        text=sheet["text"].map(lambda own: own.encode().decode("cp1252", "replace"))
    )


def retyped(sheet):
    return sheet.assign(
        code=sheet["code"].replace({"007": "7", "1-2": "02-Jan", "MARCH1": "1-Mar"})
    )


def test_a_sheet_teaches_the_same_whatever_a_spreadsheet_does_to_it(run, sheet):
    assert Path("sheet.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    expected = learn(run, sheet).out
    assert "p_jardin" in expected
    headings = {"review_name": "Review Name", "review_key": "review.key", "text": "Texte"}
    for changed, how in [
        (garbled(sheet), {}),
        (retyped(sheet), {}),
        (sheet.map(lambda own: unicodedata.normalize("NFD", own)), {}),
        (sheet.assign(review_skip="FALSE"), {}),
        (sheet.assign(review_skip="FAUX"), {"sep": ";", "encoding": "cp1252"}),
        (sheet.rename(columns=headings).sample(frac=1, random_state=0), {"encoding": "utf-16"}),
    ]:
        assert learn(run, changed, **how).out == expected


@pytest.mark.parametrize("change", [garbled, retyped])
def test_without_its_batch_a_changed_sheet_is_said_to_have_changed(run, sheet, change):
    later = "predict", "train.csv", "later.csv", "--trees", 60
    assert "has changed" not in learn(run, sheet, later).err
    assert "saves in another encoding" in " ".join(learn(run, change(sheet), later).err.split())


@pytest.mark.parametrize("gone", [slice(0, 25), slice(3, 110, 5)])
def test_random_rows_that_were_deleted_count_as_skipped(run, sheet, gone):
    random = sheet.index[sheet["review_part"] == "random"]
    blank = sheet.assign(review_name=sheet["review_name"].mask(sheet.index.isin(random[gone]), ""))
    expected, found = learn(run, blank), learn(run, sheet.drop(random[gone]))
    assert found == expected and "deleted" in found.err
    assert "deleted" not in learn(run, sheet.drop(random[-25:])).err  # one may stop early


def test_deleted_rows_are_seen_in_a_sheet_without_keys(run, sheet):
    random = sheet.index[sheet["review_part"] == "random"]
    assert "deleted" in learn(run, sheet.drop(random[3:110:5]).drop(columns="review_key")).err


def test_a_folder_is_no_place_for_a_sheet(run, sheet):
    assert run(*PREDICT, "--review", ".").status == 2


def test_a_slip_is_pointed_out_even_if_it_makes_a_class(run, sheet):
    sheet.loc[sheet.index[sheet["review_name"] == "accès"][:8], "review_name"] = "acèès"
    assert "'acèès' is a new name. Did you mean 'accès'?" in learn(run, sheet).err


def test_a_sheet_of_images_finds_them_from_elsewhere_and_refuses_others(run):
    write_image_folders()
    shutil.copytree("batch", "later")
    Path("later/00.png").unlink()
    run(*IMAGES, "--review", "sheet.csv")
    sheet = read("sheet.csv")
    sheet.loc[(sheet["path"] >= "60") & (sheet["review_part"] == "random"), "review_name"] = "new"
    expected = learn(run, sheet, IMAGES).out
    assert "p_new" in expected
    Path("elsewhere").mkdir()
    with contextlib.chdir("elsewhere"):
        for batch in ("../batch", "../later"):
            outcome = run("predict", "../train", batch, "--trees", 60, "--learn", "../filled.csv")
            assert "p_new" in outcome.out, outcome.err
    pictures([1], np.random.default_rng(1)).X[0].save("batch/70.png")
    outcome = run(*IMAGES, "--learn", "filled.csv")
    assert outcome.status == 2 and "70.png has changed since" in " ".join(outcome.err.split())


@pytest.fixture
def january(run, monkeypatch):
    """A filled sheet whose features are in a file of their own."""
    monkeypatch.setattr(review, "_MOST_COLUMNS", 10)
    for seed, name in enumerate(["train", "batch"]):
        (data := cells(3 + seed, range(60), seed)).write_h5ad(f"{name}.h5ad")
    run(*CELLS, "--review", "review.jan.csv")
    sheet = pd.read_csv("review.jan.csv")
    sheet = filled(sheet, data.obs["type"].astype(str), sheet.columns[6])
    sheet.to_csv("review.jan.csv", index=False)
    cells(4, range(60), 2).write_h5ad("batch.h5ad")
    return sheet


def test_no_sheet_replaces_the_features_of_another(run, january):
    kept = Path("review.jan.features.npz").read_bytes()
    for _ in range(2):
        assert run(*CELLS, "--learn", "review.jan.csv", "--review", "review.feb.csv").status == 0
    assert Path("review.feb.features.npz").read_bytes() != kept
    refused = [run(*CELLS, "--review", "review.jan.xlsx")]
    Path("review.jan.csv").rename("with a colleague.csv")
    refused.append(run(*CELLS, "--review", "review.jan.csv"))
    assert all(own.status == 2 and "features of another sheet" in own.err for own in refused)
    assert Path("review.jan.features.npz").read_bytes() == kept


def test_a_sheet_without_keys_finds_features_whose_name_was_cut_at_the_first_dot(run, january):
    expected = run(*CELLS, "--learn", "review.jan.csv").out
    january.drop(columns="review_key").to_csv("review.jan.csv", index=False)
    with np.load("review.jan.features.npz") as own:
        np.savez("review.features.npz", **{name: own[name] for name in own if name != "keys"})
    Path("review.jan.features.npz").unlink()
    assert run(*CELLS, "--learn", "review.jan.csv").out == expected != ""
    assert run(*CELLS, "--review", "review.csv").status == 2
