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
from tests.helpers import blob_task, tickets, traffic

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
    outcome = run("predict", *files, "--trees", 300, "--fdr", 0.2, "--details", "-o", "out.csv")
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
        assert page.inner_text("h1") == "Something is new"
        assert page.inner_text(".tiles .novel b") == str((table["status"] == "novel").sum())
        assert all(name in page.text_content("main") for name in [*AWKWARD.values(), COLUMN])
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert page.evaluate("document.documentElement.scrollWidth") <= 390

        assert list(map(int, column("novelty rank"))) == sorted(map(int, column("novelty rank")))
        assert set(page.locator("#review th").all_inner_texts()[2:4]) == {COLUMN, "bytes"}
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
        listed = str(expected[0])
        assert sum(listed in str(row) for row in expected) > 1
        page.fill("#review input", listed)
        assert column("row")[0] == listed
        status = page.locator("#review tbody tr:visible td").nth(1)
        assert status.inner_text() in ("novel", "multiple")
        assert status.bounding_box()["x"] + status.bounding_box()["width"] < 390
        single = table[table["status"] == "single"].iloc[0]
        page.fill("#review input", str(single["row"]))
        expect(page.locator("#review .unlisted")).to_contain_text(
            f"Its status is single: it fits {single['labels']!r}"
        )
        page.fill("#review input", "no such row")
        expect(page.locator("#review .unlisted")).to_contain_text("The file of results")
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


def text_of(page, start="<h1>", end='<div class="tiles">'):
    part = Path(page).read_text("utf-8").partition(start)[2].partition(end)[0]
    return " ".join(re.sub("<[^>]*>", " ", part).split())


@pytest.mark.parametrize(
    ("n_new", "heading", "step"),
    [
        (0, "There is no clear sign of a new class", "take the rows"),
        (72, "Something is new", "look"),
    ],
)
def test_the_top_gives_the_answer_and_then_the_next_step(n_new, heading, step, tmp_path):
    train, batch = blob_task([150, 150], [200, 200, n_new], gap=7)
    model = CSForest(150, random_state=0).fit(*train)
    write_report(model.predict_batch(batch.X), tmp_path / "p", model=model, X=batch.X)
    top = text_of(tmp_path / "p")
    assert top.startswith(heading) and f"Next, {step}" in top
    assert len(re.findall(r"\d+", top)) <= 2
    said = re.search(
        r"Only 50 of its (\d+) rows are listed", text_of(tmp_path / "p", end="</main>")
    )
    assert bool(said) == bool(n_new)


@pytest.mark.findings("drift")
def test_a_verdict_is_said_once_and_its_commands_are_code(tmp_path):
    train, batch = blob_task([100, 100], [100, 100])
    write_report(
        CSForest(60, random_state=0).fit(*train).predict_batch(batch.X + 2), tmp_path / "p"
    )
    text = text_of(tmp_path / "p", end="</main>")
    assert text.count("These sets should not be used") == 1
    assert "`" not in text and "<code>csforest sample</code>" in (tmp_path / "p").read_text("utf-8")


@pytest.mark.findings("encoder")
@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_names_outlast_a_reload_and_long_texts_can_be_read(tmp_path):
    rng, greeting = np.random.default_rng(0), "Dear team, I hope that this finds you well. " * 5
    train, batch = tickets([100, 100], rng), tickets([50] * 4, rng)
    known, texts = ([greeting + text for text in own.X] for own in (train, batch))
    model = CSForest(100, random_state=0).fit(known, train.y)
    write_report(model.predict_batch(texts), tmp_path / "p.html", model=model, X=texts)
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.goto((tmp_path / "p.html").as_uri())
        card = page.locator("article").first
        quotes = card.locator("blockquote summary").all_inner_texts()
        assert len(set(quotes)) == 3 and {own.lstrip("…") for own in quotes} <= set(batch.X)
        card.locator("blockquote summary").first.click()
        assert card.locator("blockquote .whole").first.inner_text() in texts

        page.get_by_label("Name of group 1", exact=True).fill("parcels")
        card.get_by_text("Strike out rows").click()
        card.get_by_role("checkbox").nth(1).check()
        page.reload()
        assert page.locator("#classes option").first.get_attribute("value") == "parcels"
        assert "once 5 rows have it" in page.inner_text("#naming-hint")
        with page.expect_download() as download:
            page.click("#sheet")
        sheet = pd.read_csv(download.value.path())
    assert sheet["review_name"].dropna().to_dict() == {0: "parcels"}
    assert sheet["review_skip"].dropna().to_dict() == {2: "x"}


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
    page = (tmp_path / "page.html").read_text("utf-8")
    assert f"<b>{1000 * small.counts()['single']:,}</b> single" in page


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
