import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

from csforest import CSForest, Workspace
from tests.helpers import pictures, tickets, traffic
from tests.web.running import App

pytestmark = pytest.mark.slow
TOPICS = np.array(["billing", "login", "parcel", "fraud"])
DROP = """([name, bytes]) => {
    const dataTransfer = new DataTransfer();
    dataTransfer.items.add(new File([new Uint8Array(bytes)], name));
    document.body.dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true }));
}"""
UNNAMED = """() => [...document.querySelectorAll("input:not([type=hidden]),select,button,a,img")]
    .filter((own) => !(own.labels?.length || own.ariaLabel || own.alt || own.textContent.trim()))
    .map((own) => own.outerHTML)"""


def tables():
    traffic(300, ["web", "mail", "scan"], 0).to_csv("train.csv", index=False)
    batch = traffic(240, ["web", "mail", "scan", "worm"], 1)
    batch.drop(columns="label").to_csv("may.csv", index=False)
    return ["train.csv", "--label", "label"], "may.csv", batch["label"].to_numpy(), "worm"


def texts():
    rng = np.random.default_rng(0)
    train, batch = tickets([80] * 3, rng), tickets([50] * 4, rng)
    pd.DataFrame({"text": train.X, "label": TOPICS[train.y]}).to_csv("train.csv", index=False)
    pd.DataFrame({"text": batch.X}).to_excel("may.xlsx", index=False)
    return ["train.csv", "--label", "label"], "may.xlsx", TOPICS[batch.y], "fraud"


def images():
    rng = np.random.default_rng(0)
    for folder, counts in (("train", [70] * 3), ("may", [40] * 4)):
        drawn, y = pictures(counts, rng)
        for at, image in enumerate(drawn):
            place = Path(folder, f"kind {y[at]}" if folder == "train" else "")
            place.mkdir(parents=True, exist_ok=True)
            image.save(place / f"{at:03}.png")
    return (
        ["train"],
        shutil.make_archive("may", "zip", "may"),
        np.char.add("kind ", y.astype(str)),
        "kind 3",
    )


def go(page, name):
    page.get_by_role("navigation", name="Pages", exact=True).get_by_text(name).click()
    expect(page.locator("nav [aria-current=page]")).to_have_text(name)
    page.wait_for_load_state()


def asked_row(page):
    return int(page.get_attribute("#asked", "data-row"))


def press(page, key):
    """Press a key that makes a change, and wait for the page that follows."""
    page.keyboard.press(key)
    expect(page.locator("body")).to_have_attribute("aria-busy", "false")


def answer(page, name):
    button = page.locator(".choices").get_by_role("button", name=name, exact=True)
    press(page, button.get_attribute("aria-keyshortcuts"))


@pytest.mark.parametrize("kind", [tables, texts, images])
def test_from_a_new_batch_to_a_learned_class_and_a_download(kind, run, new_tab):
    training, batch_file, truth, new = kind()
    assert run("init", "ws", *training, "--trees", 200).status == 0
    with App("ws") as app:
        page = new_tab(app.address)
        assert "key=" not in page.url
        expect(page.locator("h1")).to_have_text("Add the first batch")
        page.evaluate(DROP, [Path(batch_file).name, list(Path(batch_file).read_bytes())])
        expect(page.locator("h1")).to_have_text("Something is new")
        assert Workspace("ws").batches == ["may"]

        page.get_by_role("link", name="See the groups").click()
        page.locator("article h3 a").first.click()
        page.locator(".strike input").first.check()
        expect(page.locator("#said")).to_contain_text("Struck 1 row")
        page.get_by_role("combobox").fill(new)
        page.reload()
        expect(page.locator(".strike input").first).to_be_checked()
        expect(page.get_by_role("combobox")).to_have_value(new)
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert page.locator(".member img").count() > 10 * (kind is images) - 1
        n_named = int(page.inner_text("#name-group").split()[1])
        page.get_by_role("combobox").press("Enter")
        expect(page.locator("h1")).to_have_text("Groups")
        labels = Workspace("ws")["may"].labels
        assert labels.count() == n_named and (truth[labels.notna()] == new).mean() > 0.9

        go(page, "Label")
        expect(page.locator("#undo-label")).to_be_disabled()  # U must not take the name back
        given = {}
        for turn in range(12):
            if turn == 6:  # a kill loses nothing, and the old key is refused
                row = asked_row(page)
                page.get_by_role("combobox").fill("half a wor")
                app.restart()
                expect(page.locator("#lost")).to_contain_text("needs its key")
                page.goto(app.address.replace("/?", "/label?"))
                expect(page.locator("#n-labelled")).to_have_text("6")
                assert asked_row(page) == row
                expect(page.get_by_role("combobox")).to_have_value("half a wor")
            row = asked_row(page)
            given[row] = truth[row]
            answer(page, truth[row])
        expect(page.locator("#learned")).to_contain_text(new)
        assert Workspace("ws")["may"].labels[list(given)].to_dict() == given

        go(page, "Overview")
        with page.expect_download() as download:
            page.get_by_role("link", name="Download as CSV").click()
        assert download.value.suggested_filename == "may-results.csv"
        results = pd.read_csv(download.value.path())
    assert f"p_{new}" in results and (results["best_guess"] == truth).mean() > 0.9
    assert run("export", "ws", "-o", "same.csv").status == 0
    pd.testing.assert_frame_equal(results, pd.read_csv("same.csv"))


@pytest.fixture
def space(tmp_path):
    rng = np.random.default_rng(0)
    train, batch = tickets([80] * 3, rng), tickets([50] * 4, rng)
    model = CSForest(200, random_state=0)
    space = Workspace.create(tmp_path / "ws", train.X, TOPICS[train.y], model)
    space.add(pd.Series(batch.X, [f"T{at}" for at in range(200)]), "may")
    return space


@pytest.fixture
def app(space):
    with App(space.folder) as app:
        yield app


@pytest.mark.findings("encoder")
def test_labelling_needs_only_the_keyboard_and_suggests_no_answer(space, app, new_tab):
    page, batch = new_tab(app.address.replace("/?", "/label?")), space["may"]
    expected = batch.to_label(5)
    assert asked_row(page) == expected[0]
    assert page.locator(".choices button").all_inner_texts() == [
        f"{key}\n{name}" for key, name in enumerate(sorted(TOPICS[:3]), start=1)
    ]
    expect(page.locator("#asked")).to_be_focused()
    press(page, "2")
    for typed in ("parc", "a new one"):
        page.keyboard.press("/")
        page.keyboard.type(typed)
        press(page, "Enter")
    press(page, "x")
    press(page, "s")
    assert batch.labels.iloc[expected].tolist() == ["login", "parcel", "a new one", None, None]
    own = batch._read()[1]
    assert (own.junk.tolist(), own.passed.tolist()) == ([expected[3]], [expected[4]])
    for row in expected[::-1]:
        press(page, "u")
        assert asked_row(page) == row
    expect(page.locator("#undo-label")).to_be_disabled()  # it would take the batch out
    page.keyboard.press("/")
    page.keyboard.type("loggin")
    press(page, "Enter")
    expect(page.locator("#said")).to_contain_text("Did you mean 'login'?")


@pytest.mark.findings("encoder")
def test_two_tabs_lose_nothing_and_undo_only_what_they_showed(space, app, new_tab):
    first, second = (new_tab(app.address.replace("/?", "/label?")) for _ in range(2))
    row = asked_row(first)
    assert asked_row(second) == row
    answer(first, "billing")
    answer(second, "login")
    expect(second.locator("#said")).to_contain_text("That replaced 'billing'")
    press(first, "u")
    expect(first.locator("#said")).to_contain_text("Nothing was undone")
    assert space["may"].labels.dropna().tolist() == ["login"]

    go(second, "Classes")
    second.get_by_label("Class", exact=True).select_option(label="parcel")
    second.get_by_label("Its new name").fill("login")
    press(second, "Enter")
    expect(second.locator("#history li").first).to_contain_text("Merged 'parcel' into 'login'")
    answer(first, "parcel")
    expect(first.locator("#said")).to_contain_text("has been renamed")
    assert first.locator(".choices button").count() == 2
    second.locator("#undo-last").click()
    expect(second.locator("#classes tbody tr")).to_have_count(3)

    # A group's page keeps to the rows that it shows, while another tab has them scored again.
    go(first, "Groups")
    expect(first.locator("#stale")).to_have_count(0)
    first.locator("article h3 a").first.click()
    n_rows = int(first.inner_text("#name-group").split()[1])
    space["may"].name_rows(np.arange(150, 200), "fraud")
    go(second, "Overview")
    expect(first.locator("#standing")).to_contain_text("has been scored again")
    first.get_by_role("combobox").fill("crime")
    press(first, "Enter")
    assert space.changes()["change"].iloc[-1].endswith(f"({n_rows} rows) 'crime' in 'may'")


@pytest.mark.findings("encoder")
def test_rows_are_found_and_a_region_of_the_map_counts_as_picked(space, app, new_tab):
    page, batch = new_tab(app.address.replace("/?", "/rows?")), space["may"]
    page.get_by_label("Id or words").fill("t1")
    page.keyboard.press("Enter")
    expect(page.locator("#n-found")).not_to_have_text("200 rows")
    expect(page.locator(".found .facts a").first).to_have_text("T1")
    page.get_by_label("Id or words").fill("")
    page.get_by_label("Status").select_option("novel")
    expect(page.locator("#n-found")).to_have_text(f"{batch.result.counts()['novel']} rows")
    expect(page.locator(".found li").first).to_contain_text("the nearest in training")
    page.get_by_label("Status").select_option("")
    expect(page.locator("#n-found")).to_have_text("200 rows")

    offered = batch.to_label(60)
    area = page.locator("canvas[data-drawn]").bounding_box()
    page.mouse.move(area["x"] + 2, area["y"] + 2)
    page.mouse.down()
    page.mouse.move(area["x"] + area["width"] / 2, area["y"] + area["height"] - 2)
    page.mouse.up()
    expect(page.locator("#n-found")).to_contain_text("in the selected region")
    n_rows = int(page.inner_text("#n-found").split()[0])
    expect(page.locator("#in-region")).to_have_text(f"{n_rows} in the box")
    page.get_by_role("combobox", name="One name for all").fill("left")
    press(page, "Enter")
    assert 20 < n_rows == batch.labels.count() < 180 and batch.labels.iloc[offered].count() > 5
    assert space.classes().loc["left", ["labelled", "calibrating"]].tolist() == [n_rows, 0]

    page.locator("canvas[data-drawn]").focus()
    page.keyboard.press("Shift+ArrowRight")
    before = page.url
    page.keyboard.press("Enter")
    expect(page).not_to_have_url(before)


@pytest.mark.findings("encoder")
def test_each_page_fits_a_phone_names_its_controls_and_keeps_text_as_text(tmp_path, new_tab):
    marked = '<img src=x onerror="window.hit=1"></script>{{7*7}}'
    rng = np.random.default_rng(0)
    train, batch = tickets([80] * 3, rng), tickets([50] * 4, rng)
    known, rows = (pd.DataFrame({marked: [marked + t for t in own.X]}) for own in (train, batch))
    names = np.array([marked, "w" * 150, "\u202e\x1b[2J\ud800"], object)[train.y]
    space = Workspace.create(tmp_path / "ws", known, names, CSForest(200, random_state=0))
    space.add(rows.set_axis([f"{marked}{at}" for at in range(200)]), marked)
    with App(space.folder) as app:
        page = new_tab(app.address)
        page.set_viewport_size({"width": 360, "height": 740})
        for path in ["", "groups", "group?group=1", "label", "rows", "row?row=0", "classes"]:
            assert page.goto(f"{app.base}/{path}").ok
            if path == "label":
                press(page, "3")
            assert marked[:20] in page.inner_text("body"), path
            assert page.evaluate("window.hit") is None and not page.locator("img").count(), path
            assert page.evaluate("document.documentElement.scrollWidth") <= 360, path
            assert page.evaluate(UNNAMED) == [] and page.locator("h1").count() == 1, path
    assert space[0].labels.dropna().tolist() == [names[-1]]


@pytest.mark.findings("encoder")
def test_a_bad_file_is_explained_and_its_name_is_kept(space, app, new_tab, tmp_path):
    (tmp_path / "june.csv").write_text("wrong,columns\n1,2\n")
    page = new_tab(app.address)
    page.get_by_label("Name of the batch").fill("may")
    page.get_by_label("File", exact=True).set_input_files(tmp_path / "june.csv")
    page.get_by_role("button", name="Add and score").click()
    expect(page.locator("#said")).to_contain_text("There is a batch 'may' already")
    expect(page.get_by_label("Name of the batch")).to_have_value("may")
    page.get_by_label("Name of the batch").fill("the next")
    page.get_by_label("File", exact=True).set_input_files(tmp_path / "june.csv")
    page.get_by_role("button", name="Add and score").click()
    expect(page.locator("#adding")).to_contain_text("The batch was not added. june.csv")
    page.reload()
    expect(page.get_by_label("Name of the batch")).to_have_value("the next")
    assert space.batches == ["may"]


@pytest.mark.findings("encoder")
def test_a_name_that_is_sent_while_a_row_is_being_struck_out_is_saved(space, app, new_tab):
    page = new_tab(app.address.replace("/?", "/group?group=1&"))
    n_rows = int(page.inner_text("#name-group").split()[1])
    page.get_by_role("combobox").fill("a new one")
    page.locator("#name-group").click(trial=True, timeout=2000)  # the list does not cover it
    page.evaluate("""() => {
        document.querySelector("input[name=out]").click();
        document.getElementById("name-group").click();
    }""")
    expect(page.locator("h1")).to_have_text("Groups")
    assert space["may"].labels.count() == n_rows - 1
