import html
import io
import re
import socket
import time
import zipfile

import numpy as np
import pytest

from csforest import CSForest, Workspace
from csforest.web.review.access import Keys
from csforest.web.review.changes import CHANGES
from csforest.web.review.pages import PAGES
from tests.helpers import blobs, pictures
from tests.web.running import App

pytestmark = [pytest.mark.slow, pytest.mark.findings("encoder")]


@pytest.fixture(scope="module")
def space(tmp_path_factory):
    import pandas as pd

    rng = np.random.default_rng(0)
    train, batch = pictures([40, 40], rng), pictures([20, 20, 20], rng)
    folder = tmp_path_factory.mktemp("guards") / "ws"
    frames = [pd.DataFrame({"image": pd.Series(own.X, dtype=object)}) for own in (train, batch)]
    space = Workspace.create(folder, frames[0], train.y, CSForest(100, random_state=0))
    space.add(frames[1], "may")
    return space


@pytest.fixture(scope="module")
def app(space):
    with App(space.folder, "--max-upload", 1) as app:
        yield app


def test_nothing_is_shown_or_changed_without_the_key(app, space):
    wrong = {"Cookie": f"csforest-{app.port}=é".encode()}
    for path in [*PAGES, "/state", "/map", "/picture?row=0&column=0", "/download", "/?key=x"]:
        assert (app.ask(path).status, app.ask(path, headers=wrong).status) == (403, 403)
    assert {app.ask(f"{path}?row=0", "").status for path in [*CHANGES, "/do/add"]} == {403}
    assert len(space.changes()) == 1
    reply = app.ask(f"/?key={app.key}")
    assert reply.status == 200 and app.key not in reply.text
    assert reply.headers["Set-Cookie"].endswith("HttpOnly; SameSite=Strict")
    assert "script-src 'self';" in reply.headers["Content-Security-Policy"]


def test_the_key_that_starts_the_browser_works_once():
    keys = Keys()
    single = keys.single
    assert [keys.admit(key) for key in (single, single, keys.lasting, keys.lasting, "", None)] == [
        *(True, False, True, True, False, False)
    ]


@pytest.mark.parametrize(
    "header",
    [
        ("Host", "shop.example"),
        ("Host", "127.0.0.1.shop.example"),
        ("Host", "["),
        ("Origin", "http://shop.example"),
        ("Origin", "http://127.0.0.1:1"),
        ("Origin", "null"),
        ("Sec-Fetch-Site", "same-site"),
        ("Sec-Fetch-Site", "cross-site"),
    ],
)
def test_other_hosts_and_origins_are_refused_even_with_the_cookie(app, space, header):
    headers = app.cookie | dict([header])
    assert app.ask("/", headers=headers).status == 403
    assert app.ask("/do/junk?row=0", "", headers).status == 403
    assert len(space.changes()) == 1


def test_it_listens_on_one_loopback_address(app):
    assert app.address.startswith("http://127.0.0.1:")
    assert app.get("/", Host=f"localhost:{app.port}").status == 200
    with pytest.raises(OSError):
        socket.create_connection(("127.0.0.2", app.port), timeout=2)


@pytest.mark.parametrize(
    "path",
    [
        "/workspace.sqlite",
        "/../ws/workspace.sqlite",
        "/app.css/../../workspace.sqlite",
        "/%2e%2e/ws/workspace.sqlite",
        "/picture?row=60&column=0",
        "/picture?row=0&column=1",
        "/picture?row=../x&column=0",
        "/download?format=../x",
        "/group?group=99",
        "/group?group=²",
        "/row",
        "/rows?batch=99",
        "/rows?region=1,2",
        "/rows?page=" + "9" * 5000,
    ],
)
def test_a_wrong_address_gets_words(app, path):
    reply = app.get(path.replace("²", "%C2%B2"), Accept="text/html")
    assert reply.status in (400, 404) and "That did not work" in reply.text


def test_a_picture_that_links_out_of_the_workspace_is_not_served(app, space, tmp_path):
    assert app.get("/picture?row=0&column=0").body.startswith(b"\xff\xd8")
    moved = {path: path.rename(tmp_path / path.parent.name) for path in space.folder.rglob("*.png")}
    try:
        for path, outside in moved.items():
            path.symlink_to(outside)
        assert app.get("/picture?row=0&column=0").status == 404
    finally:
        for path, outside in moved.items():
            outside.replace(path)


def outcome_of(app, reply):
    for _ in range(1200):
        page = app.get(reply.json()["address"]).text
        if "is being scored" not in page:
            return html.unescape(re.sub("<[^>]*>", "", page))
        time.sleep(0.1)


def zipped(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def test_an_upload_names_no_file_but_its_own(app, space, tmp_path):
    pictures([1], np.random.default_rng(5)).X[0].save(private := tmp_path / "private.png")
    for cell in (private, f"file://{private}", "../" * 12 + str(private)):
        reply = app.upload({"rows.csv": f"id,image\n1,{cell}\n".encode()})
        assert "was not sent with the table" in outcome_of(app, reply)
    assert "leads out of its folder" in app.upload({"../rows.csv": b"a"}).json()["error"]
    packed = zipped({"a.png": b"", "../" * 12 + str(tmp_path / "escaped.png"): b""})
    assert "leads out of its folder" in outcome_of(app, app.upload({"a.zip": packed}))
    assert "damaged" in outcome_of(app, app.upload({"a.zip": packed[:40]}))
    assert "one table" in outcome_of(app, app.upload({"a.csv": b"a", "b.csv": b"b"}))
    assert space.batches == ["may"] and not (tmp_path / "escaped.png").exists()


def test_large_bodies_are_refused(app, space):
    reply = app.upload({"rows.csv": b"x" * 1_100_000})
    assert reply.status == 413 and "limit of 1 MB" in reply.json()["error"]
    kind = {"Content-Type": "application/x-www-form-urlencoded"}
    assert (
        app.ask("/do/label?row=0", iter([b"typed=" + b"x" * 120_000]), app.cookie | kind).status
        == 413
    )
    assert "200 characters" in app.post("/do/label?row=0", typed="x" * 201).json()["error"]
    assert "Type a name" in app.post("/do/label?row=0", typed=" ").json()["error"]
    assert "other rows than" in app.post("/do/name_rows?digest=0", typed="a").json()["error"]
    assert len(space.changes()) == 1


def test_a_port_in_use_and_a_wrong_folder_get_words(app, space, run):
    assert "is in use" in run("review", space.folder, "--port", app.port).err
    assert "is not a workspace" in run("review", ".").err


def test_a_workspace_that_cannot_be_scored_here_can_still_be_labelled(tmp_path):
    from sklearn.linear_model import LogisticRegression

    rng = np.random.default_rng(0)
    model = CSForest(60, estimator=LogisticRegression(), random_state=0)
    space = Workspace.create(tmp_path / "ws", *blobs([60, 60], rng), model)
    space.add(blobs([30, 30], rng).X)
    app = App(space.folder)
    assert app.post("/do/label?row=0", typed="1").json()["said"].startswith("Labelled 1 row")
    assert "an estimator of your own" in app.get("/download").json()["error"]
    assert app.get("/download?delivered=1").text.count("\n") == 61
    assert app.stop() == 0
    assert space[0].labels.dropna().tolist() == [1]


def test_the_demo_leaves_a_workspace_with_something_to_find(run):
    assert "csforest review demo" in run("demo", "--workspace", "demo", "--trees", 200).err
    assert len(Workspace("demo")) == 3 and "growing" in Workspace("demo").groups()["trend"].tolist()
    assert "is a workspace already" in run("demo", "--workspace", "demo").err
