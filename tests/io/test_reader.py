import csv
import gzip
import io
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from csforest import InputError
from csforest.errors import ReadingNotice
from csforest.io import sources
from csforest.io.columns import NamedColumns
from csforest.io.grid import Reading
from csforest.io.tables import read_tables

pytestmark = pytest.mark.filterwarnings("ignore::csforest.errors.ReadingNotice")


def read(*contents, roles=None, **reading):
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder) / f"file{at}.csv" for at in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_tables(paths, roles or NamedColumns("y"), Reading(**reading))


def values(column):
    return [None if pd.isna(value) else value for value in column]


def column(*files, **reading):
    """Read a column x, given as words separated by spaces, from semicolon-separated files."""
    texts = ["x;y\n" + "".join(f"{w};a\n" for w in words.split(" ")) for words in files]
    return [values(t.X["x"]) for t in read(*texts, roles=NamedColumns("y", keep=["x"]), **reading)]


WORDS = st.text("abcß é,;|\t\"'\n=日", min_size=1, max_size=6).map(lambda word: f"w{word}w")
ROWS = st.tuples(
    st.none() | st.integers(-(2**70), 2**70),
    st.none() | st.floats(allow_nan=False, allow_infinity=False),
    WORDS,
    WORDS,
)


@given(
    st.lists(ROWS, min_size=1, max_size=8),
    st.sampled_from(",;\t|"),
    st.sampled_from(["\n", "\r\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.booleans(),
)
def test_round_trip(rows, delimiter, ending, encoding, decimal_comma):
    rows = [(0, 0.5, "w", "w"), *rows]
    buffer = io.StringIO()
    writer = csv.writer(buffer, delimiter=delimiter, lineterminator=ending)
    writer.writerow(["n", "x", "id", "y"])
    for n, x, name, label in rows:
        number = "" if x is None else repr(x).replace(".", "," if decimal_comma else ".")
        writer.writerow([n, number, name, label])
    roles = NamedColumns("y", ids=["id"], keep=["n", "x"])
    (table,) = read(buffer.getvalue().encode(encoding), roles=roles, text=["y"])
    found = zip(values(table.X["n"]), values(table.X["x"]), table.ids["id"], table.y, strict=True)
    assert list(found) == rows


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        (["NA None EU", "NA None"], [["NA", "None", "EU"], ["NA", "None"]]),
        (["007 7 08", "7"], [["007", "7", "08"], ["7"]]),
        (["1 2 x x", "1 2"], [["1", "2", "x", "x"], ["1", "2"]]),
        (["a A", "a A"], [["a", "A"], ["a", "A"]]),
        (["F N", "F"], [["F", "N"], ["F"]]),
        (["1,234 2,500", "1200"], [[1234, 2500], [1200]]),
        (["1,234 2,500", "1.5"], [[1.234, 2.5], [1.5]]),
        (["(5) −2 +3 7% 1e3 n/a"], [[-5, -2, 3, 0.07, 1000, None]]),
        ([f"{2**63 - 1} NA"], [[2**63 - 1, None]]),
        (["31/01/2024", "2024-01-31"], [[pd.Timestamp("2024-01-31", tz="UTC")]] * 2),
    ],
)
def test_types_are_decided_over_both_files(files, expected):
    assert column(*files) == expected


def test_options_settle_what_is_ambiguous():
    assert column("1,234", decimal=",") == [[1.234]]
    assert column("1 2 3 oops", missing=["oops"]) == [[1, 2, 3, None]]
    assert column("1 -999 -999.0", missing=["-999"]) == [[1, None, None]]
    assert column("1 2 3 oops", text=["x"]) == [["1", "2", "3", "oops"]]


def test_labels_stay_what_they_are():
    train, batch = read("x,y\n1,NA\n1,None\n1,007\n1,\n1,a\n1,A\n", "x,y\n1,none\n1,7\n")
    assert train.y.tolist() == ["NA", "None", "007", None, "a", "A"]
    assert batch.y.tolist() == ["None", "7"]
    assert [t.y.tolist() for t in read("x,y\n1,10\n1,2\n", "x,y\n1,2.0\n")] == [[10, 2], [2]]


@pytest.mark.parametrize(
    ("encoding", "word"), [("cp1250", "Łódź"), ("cp1251", "Москва"), ("cp932", "東京")]
)
def test_a_code_page_is_found_from_the_other_file(encoding, word):
    table = f"x,y\n{word},a\n"
    assert read(table.encode(encoding), table)[0].X["x"].tolist() == [word]
    assert read(table.encode(encoding), encoding=encoding)[0].X["x"].tolist() == [word]


def test_a_guessed_code_page_is_announced():
    with pytest.warns(ReadingNotice, match="cp1252.*Zürich.*--encoding"):
        read("x,y\nZürich,a\n".encode("cp1252"))


def pickled():
    buffer = io.BytesIO()
    np.savez(buffer, y=np.array([{}], object))
    return buffer.getvalue()


GOOD = "x,y\n1,a\n2,a\n3,b\n"


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ([GOOD + "\n4,b,9\n"], "file0.csv, line 6: 3 fields where 2"),
        ([GOOD, GOOD + "4\n"], "file1.csv, line 5: 1 field where 2 are"),
        ([GOOD + "four,b\n"], "line 5, column 'x': 'four' is not a number"),
        ([GOOD, "x\nfour\n"], "file1.csv, line 2, column 'x': 'four'"),
        ([GOOD + '4,"b\n5,c\n'], "line 5: a quoted field"),
        (["x;y\n1,234;a\n"], "'1,234' could be a fraction.*--decimal"),
        (["x;y\n1.5;a\n2.5;a\n3,5;a\n"], "line 4.*another decimal mark"),
        (["x,yy\n1,a\n"], "--label.*no column 'y'. Did you mean 'yy'"),
        (["size,y\n1,a\n", "sizes\n1\n"], "file1.csv lacks.*'size'.*mean 'sizes'"),
        (["x,y\n" + "".join(f"1,{i / 7}\n" for i in range(30))], "continuous"),
        (["x,y\néé,a\néé,a\n".encode() + b"\xe9,a\n"], "line 4: a byte that is not UTF-8"),
        (["x,class\n1,n\n2,y\n3,n\n"], "no column 'y'"),
        (["x,y\n" + "".join(f"{i}.5,a\n<LOD,a\n" for i in range(50))], "line 3.*'<LOD'"),
        ([""], "is empty"),
        (["x,y\n"], "no rows"),
        (['{"x": 1, "y": 1}\n{"x": \n'], "line 2: not JSON Lines"),
        ([gzip.compress(GOOD.encode())[:-9]], "damaged"),
        ([b"PAR1 and no more"], "Cannot read"),
        ([b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR" + bytes(range(200))], "is an image"),
        ([pickled()], "pickled objects"),
        (["x," * 200_001], "limit is 200,000"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_what_is_broken_is_located(contents, message):
    with pytest.raises(InputError, match=message):
        read(*contents)


def test_decompression_stops_at_the_limit(monkeypatch):
    monkeypatch.setattr(sources, "MAX_BYTES", 10**5)
    with pytest.raises(InputError, match="expands past the limit"):
        read(gzip.compress(b"0" * 10**6))


def test_sheets():
    buffer = io.BytesIO()
    with pd.ExcelWriter(buffer) as workbook:
        pd.DataFrame({"notes": ["none"]}).to_excel(workbook, sheet_name="Notes")
        for x, name in enumerate(["Old", "New"]):
            pd.DataFrame({"x": [x + 5], "y": ["a"]}).to_excel(
                workbook, sheet_name=name, index=False
            )
    book = buffer.getvalue()
    assert [t.X["x"][0] for t in read(book, book, sheets=["old", "New"])] == [5, 6]
    with pytest.warns(ReadingNotice, match="several sheets"):
        assert read(book)[0].X["x"][0] == 5
    with pytest.raises(InputError, match="Did you mean 'New'"):
        read(book, sheets=["Knew"])


def test_identifiers_are_set_aside_and_measurements_are_not():
    rng = np.random.default_rng(0)
    identifiers = {
        "n": np.arange(50),
        "shuffled": rng.permutation(50) + 700,
        "patientId": rng.choice(10**6, 50, replace=False),
        "seen": pd.date_range("2024-01-01", periods=50, freq="h"),
        "month": ["2024-03"] * 50,
        "named": ["Jan 5, 2024"] * 50,
        "date": [20240301] * 50,
        "id": [10**17 + i for i in range(49)] + [10**17],
        "day": ["01/02/2024"] * 50,
        "created_at": rng.integers(1_700_000_000, 1_700_000_020, 50),
        "host": [f"host-{i}" for i in range(50)],
    }
    features = {
        "area": rng.choice(10**6, 50, replace=False),
        "sorted": np.sort(rng.random(50)),
        "time": rng.integers(100, size=50),
        "shop_id": rng.integers(3, size=50),
        "version": rng.choice(["1.2.10", "1.3.11"], 50),
    }
    (table,) = read(pd.DataFrame(identifiers | features | {"y": "a"}).to_csv(index=False))
    assert table.ids.columns.tolist() == list(identifiers)
    assert table.X.columns.tolist() == list(features)


def test_a_lone_column_is_not_split_at_its_decimal_commas():
    assert read("x;y\n1,5;a\n", "x\n1,25\n4,5\n")[1].X["x"].tolist() == [1.25, 4.5]
    tables = read("1,5;a\n", "1,25\n4,5\n", roles=NamedColumns("-1"), no_header=True, decimal=",")
    assert tables[1].X["1"].tolist() == [1.25, 4.5]


def test_empty_rows_and_footers_are_pointed_out():
    with pytest.warns(ReadingNotice, match="1 row of empty cells, first on line 3"):
        read("x,y\n1,a\n,\n2,a\n,\n")
    with pytest.warns(ReadingNotice, match="line 3: no value in any feature"):
        read("x,y\n1,a\n,Total\n")
