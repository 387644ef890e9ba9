"""Time `csforest serve` beside the same model in this process, and then put it under load.

Usage: python benchmarks/serving.py DATA_FOLDER [MODEL]

The model is frozen on the intrusion data, and kept in the file MODEL if one is named. The server is
the real command, on the loopback address. Its memory is read from /proc, so this needs Linux.
"""

import http.client
import json
import random
import re
import subprocess
import sys
import tempfile
import time
import warnings
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pandas as pd

import csforest

N_ROWS, N_CLIENTS, N_RUDE, SECONDS = 6_400, 32, 8, 60


def body_of(rows: list[dict]) -> bytes:
    """Return a request."""
    return json.dumps({"rows": rows}).encode()


def connect(port: int) -> http.client.HTTPConnection:
    """Open a connection to the server."""
    return http.client.HTTPConnection("127.0.0.1", port, timeout=120)


def post(connection: http.client.HTTPConnection, body: bytes) -> tuple[int, bytes]:
    """Return the status and the body of the answer."""
    connection.request("POST", "/predict", body)
    response = connection.getresponse()
    return response.status, response.read()


def seconds(work: Callable, *arguments: object) -> float:
    """Time one call."""
    start = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - start


def single_rows(frozen: csforest.FrozenCSForest, rows: list[dict], port: int) -> None:
    """Take turns of 50 rows, so that other work on the machine slows both ways alike."""
    turns = []
    with closing(connect(port)) as connection:
        for start in range(0, 1000, 50):
            some = rows[start : start + 50]
            here = [seconds(frozen.predict_batch, row) for row in some]
            there = [seconds(post, connection, body_of([row])) for row in some]
            turns.append(np.median([here, there], axis=1) * 1e3)
    (here, there), more = np.median(turns, axis=0), np.median(np.diff(turns))
    print(f"One row: {here:.2f} ms in process, {there:.2f} ms over HTTP; {more:.2f} ms more")


def hundreds(frozen: csforest.FrozenCSForest, frame: pd.DataFrame, rows: list, port: int) -> None:
    """Set requests of 100 rows against all the same rows in one call."""
    bodies = [body_of(rows[at : at + 100]) for at in range(0, len(rows), 100)]

    def send(some: list[bytes]) -> None:
        with closing(connect(port)) as connection:
            assert all(post(connection, body)[0] == 200 for body in some)

    def send_all(n_clients: int) -> None:
        with ThreadPoolExecutor(n_clients) as pool:
            list(pool.map(send, [bodies[at::n_clients] for at in range(n_clients)]))

    for n_clients in (1, 4, 16):
        turns = [(seconds(frozen.predict_p, frame), seconds(send_all, n_clients)) for _ in range(5)]
        bulk, served = np.transpose(turns) * 1e3 / len(rows)
        print(
            f"Requests of 100 rows, {n_clients} at a time: {np.median(served):.2f} ms a row, "
            f"against {np.median(bulk):.2f} in bulk; {np.median(bulk / served):.2f} of its rate"
        )


def polite_client(rows: list, right: np.ndarray, port: int, end: float, seed: int) -> Counter:
    """Ask about some rows again and again, and compare each p-value with the right one."""
    rng, counts = random.Random(seed), Counter()
    with closing(connect(port)) as connection:
        while time.monotonic() < end:
            chosen = rng.sample(range(len(rows)), rng.choice([1, 1, 1, 10, 100]))
            status, body = post(connection, body_of([rows[at] for at in chosen]))
            found = [list(row["p_values"].values()) for row in json.loads(body).get("rows", [])]
            counts[status, "right" if found == right[chosen].tolist() else "WRONG"] += 1
    return counts


def rude_client(row: dict, port: int, end: float, seed: int) -> Counter:
    """Send bad bodies, or hang up during a good one or before its answer."""
    rng, counts, good = random.Random(seed), Counter(), body_of([row] * 100)
    wrong_type = body_of([dict.fromkeys(row, "x")])
    bad = [b"", good[:-9], b"\xff\xfe", b"[" * 100_000, wrong_type, body_of([{}])]
    while time.monotonic() < end:
        with closing(connect(port)) as connection:
            if rng.random() < 0.5:
                counts[post(connection, rng.choice(bad))[0], "bad body"] += 1
            else:
                sent = good[: rng.choice([len(good) // 2, None])]
                connection.request("POST", "/predict", sent, {"Content-Length": len(good)})
                counts[0, "hung up"] += 1
        time.sleep(0.05)
    return counts


def megabytes(pid: int) -> int:
    """Return the memory that a process holds."""
    return int(re.findall(r"VmRSS:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) // 1000


def under_load(rows: list[dict], right: np.ndarray, port: int, pid: int) -> None:
    """Print the answers of each kind, and the server's memory every ten seconds."""
    end, memory = time.monotonic() + SECONDS, []
    clients = [partial(rude_client, rows[0])] * N_RUDE
    clients += [partial(polite_client, rows, right)] * (N_CLIENTS - N_RUDE)
    with ThreadPoolExecutor(N_CLIENTS) as pool:
        running = [pool.submit(client, port, end, seed) for seed, client in enumerate(clients)]
        for _ in range(SECONDS // 10):
            time.sleep(10)
            memory.append(megabytes(pid))
    counts = sum((own.result() for own in running), Counter())
    print(f"{N_CLIENTS} clients for {SECONDS} s: {dict(sorted(counts.items()))}; MB: {memory}")
    with closing(connect(port)) as connection:
        connection.request("GET", "/metrics")
        print(*re.findall(r"(?m)^\w+_total\{code.*", connection.getresponse().read().decode()))


def main(folder: Path, path: Path) -> None:
    """Freeze the model, start its server, and measure."""
    if not path.exists():
        train, batch = (pd.read_csv(folder / f"intrusion_{own}.csv") for own in ("train", "batch"))
        model = csforest.CSForest(random_state=0).fit(train.drop(columns="label"), train["label"])
        model.freeze(batch).save(path)
    frozen = csforest.load(path)
    frame = pd.read_csv(folder / "intrusion_drifted.csv.gz").drop(columns="label")[:N_ROWS]
    rows, right = frame.to_dict("records"), frozen.predict_p(frame)
    line = [sys.executable, "-m", "csforest", "serve", str(path), "--port", "0"]
    with subprocess.Popen(line, stdout=subprocess.PIPE, text=True) as server:
        try:
            port = urlsplit(server.stdout.readline().strip()).port
            single_rows(frozen, rows, port)
            hundreds(frozen, frame, rows, port)
            under_load(rows, right, port, server.pid)
        finally:
            server.terminate()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1]), Path(sys.argv[2] if sys.argv[2:] else f"{scratch}/model"))
