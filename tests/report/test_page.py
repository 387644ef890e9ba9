import base64
import re
import shutil
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect, sync_playwright

from csforest import CSForest
from csforest.estimators.catalogue import PAPER_METHODS, make_method
from csforest.report import write_report
from tests.helpers import blob_task, traffic

AWKWARD = {"web": "<img src=x onerror=a()>", "mail": r"$\bad{1}$ & $2", "scan": "[red]東京[/x]"}
COLUMN = "</td><script>b()</script>"


@pytest.fixture
def summary(run):
    """Write page.html for classes and a column with awkward names, and return the summary."""
    for name, kinds in [("train", list(AWKWARD)), ("batch", [*AWKWARD, "worm"])]:
        frame = traffic(400, kinds, len(kinds)).replace(
            {"label": AWKWARD | {"worm": "\x1b[2Jworm"}}
        )
        frame.rename(columns={"protocol": COLUMN}).to_csv(f"{name}.csv", index=False)
    files = ["train.csv", "batch.csv", "--label", "label", "--report", "page.html"]
    outcome = run("predict", *files, "--trees", 300, "--fdr", 0.2, "-o", "out.csv")
    assert outcome.status == 0
    return outcome.err


def plot_texts(page):
    images = re.findall(r"data:image/svg\+xml;base64,([^\"]+)", Path(page).read_text("utf-8"))
    return [set(ElementTree.fromstring(base64.b64decode(image)).itertext()) for image in images]


def test_names_stay_literal_in_the_summary_and_the_plots(summary):
    assert all(name in summary for name in [*AWKWARD.values(), COLUMN])
    assert sum(set(AWKWARD.values()) <= texts for texts in plot_texts("page.html")) == 3
    assert "\x1b" not in Path("page.html").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_the_page_in_a_browser(summary):
    problems, requests = [], []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 390, "height": 800})
        page.on("console", lambda message: problems.append(message.text))
        page.on("pageerror", lambda error: problems.append(error))
        page.on("request", lambda request: requests.append(request.url))
        address = Path("page.html").resolve().as_uri()
        page.goto(address)

        def column(name):
            at = page.locator("#review th").all_inner_texts().index(name) + 1
            return page.locator(f"#review tbody tr:visible td:nth-child({at})").all_inner_texts()

        table = pd.read_csv("out.csv")
        assert page.inner_text("h1").startswith(f"{(table['status'] == 'novel').sum()} of 400")
        assert all(name in page.text_content("main") for name in [*AWKWARD.values(), COLUMN])
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert page.evaluate("document.documentElement.scrollWidth") <= 390

        assert list(map(int, column("novelty rank"))) == sorted(map(int, column("novelty rank")))
        assert set(page.locator("#review th").all_inner_texts()[1:3]) == {COLUMN, "bytes"}
        roles = page.locator("#columns tbody tr").all_inner_texts()
        assert [row.split()[:2] for row in roles[-1:]] == [["label", "label"]]

        expected = table.loc[table["status"] != "single", "row"].tolist()
        for order in (expected, expected[::-1]):
            page.locator("#review th button").first.click()
            assert list(map(int, column("row"))) == order
        page.fill("#review input", "NOVEL")
        assert column("status") == ["novel"] * (table["status"] == "novel").sum()
        page.fill("#review input", "group=1")
        assert column("group") == ["1"] * (table["group"] == 1).sum()
        page.fill("#review input", "no such row")
        link = page.locator("#groups article a").first
        link.click()
        assert page.locator("tr:target td").first.inner_text() == link.inner_text()
        expect(page.locator("tr:target td").nth(1)).to_be_in_viewport(ratio=0.99)

        with page.expect_download() as download:
            page.click("#download")
        flagged, batch = pd.read_csv(download.value.path()), pd.read_csv("batch.csv")
        assert sorted(flagged["row"]) == table.loc[table["status"] == "novel", "row"].tolist()
        assert flagged["novelty_rank"].is_monotonic_increasing
        expected = batch.iloc[flagged["row"] - 1][["bytes", "rate", "wait", COLUMN]]
        pd.testing.assert_frame_equal(flagged[expected.columns], expected.reset_index(drop=True))
        browser.close()
    assert problems == []
    assert [url for url in requests if not url.startswith("data:")] == [address]


def test_warnings_come_before_the_findings(tmp_path):
    train, batch = blob_task([100, 10], [50, 50])
    model = CSForest(60, random_state=0).fit(*train)
    with pytest.warns(UserWarning):
        result = model.predict_batch(batch.X + np.eye(5)[4] * 99)
    write_report(result, tmp_path / "page.html")
    verdict = (tmp_path / "page.html").read_text("utf-8").partition('class="lead"')[0]
    assert "alone separates" in verdict
    assert "needs at least 20" in verdict


@pytest.mark.filterwarnings("ignore::csforest.CSForestWarning")
@pytest.mark.parametrize("method", PAPER_METHODS)
def test_each_method_and_a_lone_row(method, tmp_path):
    train, batch = blob_task([60, 60], [1])
    model = make_method(method, 50, random_state=7).fit(*train)
    write_report(
        model.predict_batch(batch.X), tmp_path / "p", model=model, X=batch.X, y_true=batch.y
    )
    assert "random_state = 7" in (tmp_path / "p").read_text("utf-8")


def test_the_size_is_bounded_for_a_million_rows(tmp_path):
    train, batch = blob_task([100, 100], [400, 400, 200], gap=2.5)
    small = CSForest(60, random_state=0).fit(*train).predict_batch(batch.X)
    arrays = {name: np.tile(getattr(small, name), (1000, 1)) for name in ("p_values", "scores")}
    write_report(replace(small, index=pd.RangeIndex(10**6), **arrays), tmp_path / "page.html")
    assert (tmp_path / "page.html").stat().st_size < 400_000
    assert "of 1,000,000 rows" in (tmp_path / "page.html").read_text("utf-8")


def test_demo_and_compare_write_pages(run):
    assert run("demo", "--trees", 100, "--report", "demo.html").status == 0
    assert len(plot_texts("demo.html")) == 7
    traffic(400, ["web", "mail", "scan"], 0).replace({"label": AWKWARD}).to_csv(
        "all.csv", index=False
    )
    words = [
        "--label",
        "label",
        "--hold-out-each",
        "--repeats",
        2,
        "--method",
        "crf",
        "--trees",
        50,
    ]
    assert run("compare", "all.csv", *words, "--report", "compare.html").status == 0
    assert len(plot_texts("compare.html")) == 3
    assert "With &lt;img src=x" in Path("compare.html").read_text("utf-8")
