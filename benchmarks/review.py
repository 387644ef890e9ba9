"""Time the review app on a batch of 100,000 rows, through the real command and over HTTP.

Usage: python benchmarks/review.py DATA_FOLDER [table|text]... [--rows N] [--trees N]

The table is of network connections, and each text joins two questions on one topic. Times are in
milliseconds. The last column sets each median against the time of scoring the batch, in this run.
"""

import argparse
import html
import http.client
import re
import subprocess
import sys
import tempfile
import time
import warnings
from collections import defaultdict
from pathlib import Path
from urllib.parse import urlencode, urlsplit

import numpy as np
import pandas as pd

from csforest import CSForest, Workspace
from csforest.workspace.actions import spelt

N_LABELS, N_REPEATS = 60, 5


def table(folder: Path, n_rows: int) -> tuple[pd.DataFrame, pd.DataFrame, str]:
    """Return training rows, a batch, and some words to search for."""
    rows = pd.read_csv(folder / "kddcup.data_10_percent.gz", header=None).drop_duplicates()
    rows = rows.rename(columns={41: "label"}).rename(columns=str).sample(frac=1, random_state=0)
    known = rows[n_rows:][rows["label"][n_rows:].isin(rows["label"].value_counts().index[:4])]
    return known.groupby("label").head(500), rows[:n_rows], "http rej"


def text(folder: Path, n_rows: int) -> tuple[pd.DataFrame, pd.DataFrame, str]:
    """Do the same for texts."""
    titles = pd.read_parquet(folder / "text" / "stackoverflow.parquet")[["text", "label"]]

    def pairs(some: pd.DataFrame, n_each: int) -> pd.DataFrame:
        first, second = (
            some.groupby("label").sample(n_each, replace=True, random_state=seed) for seed in (0, 1)
        )
        joined = first.assign(text=first["text"].to_numpy() + " " + second["text"].to_numpy())
        return joined.sample(frac=1, random_state=0).reset_index(drop=True)

    is_given = titles.groupby("label").cumcount() < 500
    is_known = titles["label"].isin(titles["label"].unique()[:16])
    return (
        pairs(titles[is_given & is_known], 200),
        pairs(titles[~is_given], n_rows // 20),
        "how file",
    )


class Client:
    """Asks as a browser does, and notes how long each kind of request took."""

    def __init__(self, address: str) -> None:
        parts = urlsplit(address)
        self._connection = http.client.HTTPConnection(parts.netloc)
        self._headers = {
            "Cookie": f"csforest-{parts.port}={parts.query.removeprefix('key=')}",
            "Content-Type": "application/x-www-form-urlencoded",
        }
        self.times: dict[str, list[float]] = defaultdict(list)

    def ask(self, path: str, **fields: str) -> str:
        """Get a page, or send a form."""
        self._connection.request(
            "POST" if fields else "GET", path, urlencode(fields), self._headers
        )
        response = self._connection.getresponse()
        page = response.read().decode(errors="replace")
        assert response.status == 200, page
        return page

    def timed(self, name: str, path: str, repeats: int = N_REPEATS) -> None:
        """Get a page a few times."""
        for _ in range(repeats):
            start = time.perf_counter()
            self.ask(path)
            self.times[name].append(1000 * (time.perf_counter() - start))

    def wait(self) -> None:
        """Let the background finish."""
        while '"work":null' not in self.ask("/state"):
            time.sleep(0.2)

    def label(self, name: str, truth: pd.Series) -> None:
        """Answer twice a second. Each time is that of saving a label and getting the next row."""
        page = self.ask("/label")
        for _ in range(N_LABELS):
            time.sleep(0.5)
            row = int(re.findall(r'data-row="(\d+)"', page)[0])
            start = time.perf_counter()
            self.ask(f"/do/label?row={row}", typed=truth.iloc[row])
            page = self.ask("/label")
            self.times[name].append(1000 * (time.perf_counter() - start))


def browse(client: Client, batch: pd.DataFrame, words: str, repeats: int) -> None:
    """Open each kind of page."""
    searches = {
        "search by id": {"words": len(batch) - 7},
        "search by words": {"words": words},
        "filters": {"status": "single", "name": spelt(batch["label"].mode()[0]), "page": 500},
    }
    for path in ("/", "/groups", "/group?group=1", "/row?row=5", "/classes", "/rows"):
        client.timed(f"page {path.partition('?')[0]}", path, repeats)
    for name, fields in searches.items():
        client.timed(name, f"/rows?{urlencode(fields)}", repeats)


def measure(train: pd.DataFrame, batch: pd.DataFrame, words: str, n_trees: int) -> pd.DataFrame:
    """Browse, label, name half of the map, and do both again."""
    with tempfile.TemporaryDirectory() as folder:
        model = CSForest(n_trees, random_state=0)
        space = Workspace.create(folder, train.drop(columns="label"), train["label"], model)
        start = time.perf_counter()
        space.add(batch.drop(columns="label").reset_index(drop=True))
        scoring = 1000 * (time.perf_counter() - start)
        line = [sys.executable, "-m", "csforest", "review", folder, "--port", "0", "--no-browser"]
        with subprocess.Popen(line, stdout=subprocess.PIPE, text=True) as process:
            try:
                client = Client(process.stdout.readline().strip())
                browse(client, batch, words, N_REPEATS)
                client.wait()
                client.timed("the map's points", "/map")
                client.timed("a region", region := "/rows?region=0,0,0.5,1")
                client.label("next row", batch["label"])
                client.wait()
                action = re.findall(r'action="(/do/name_rows[^"]*)"', client.ask(region))[0]
                client.ask(html.unescape(action), typed="the left half")
                browse(client, batch, words, 1)
                client.label("next row, with half of the map named", batch["label"])
            finally:
                process.terminate()
    lines = {
        name: (np.median(own), np.percentile(own, 95), max(own), np.median(own) / scoring)
        for name, own in client.times.items()
    }
    print(f"Scoring the batch took {scoring / 1000:.0f} s.")
    return pd.DataFrame(lines, ["median", "95%", "worst", "of a scoring"]).T


def main() -> None:
    """Print a table for each kind of data."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("kinds", nargs="*", default=["table", "text"])
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--trees", type=int, default=3000)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    for kind in given.kinds:
        rows = {"table": table, "text": text}[kind](given.folder, given.rows)
        figures = measure(*rows, given.trees)
        print(kind, figures.round({"median": 0, "95%": 0, "worst": 0, "of a scoring": 4}), sep="\n")


if __name__ == "__main__":
    main()
