"""Tables as their fields write them."""

import gzip
import io
import sqlite3
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.io import arff, mmread
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

from csforest import InputError
from csforest.errors import ReadingNotice
from csforest.io import sources
from csforest.io.columns import NamedColumns
from csforest.io.grid import Reading
from csforest.io.opening import grids_from_bytes, read_grids
from csforest.io.tables import read_tables, tables_from
from tests.io.test_reader import read, values

pytestmark = pytest.mark.filterwarnings("ignore::csforest.errors.ReadingNotice")

ZEEK = "#separator \\x09\n#unset_field\t-\n#fields\tx\ty\n#types\tdouble\tstring\n"
ARFF = "% about\n@RELATION r\n@attribute x numeric\n@attribute 'y' {a, 'b c'}\n@data\n"


@pytest.mark.parametrize(
    "text",
    [
        "x  y\n1.5  a\n  2 \t 'b c'\n".replace("'", '"'),
        "x,y\nr1,1.5,a\nr2,2,b c\n",
        '"x" "y"\n"1" 1.5 "a"\n"2" 2 "b c"\n',
        'x\ty\n1.5\t\ta\n2\t"b c"\n',
        '# made by hand, "it says\nx,y\n1.5,a\n# checked\n2,b c\n',
        '# about\n# x y\n1.5 a\n2 "b c"\n',
        'note\tx\ty\n"Hi" she said\t1.5\ta\n\t2\tb c\n',
        "len,x,len,y\n1,1.5,2,a\n3,2,4,b c\n",
        ZEEK + "1.5\ta\n2\tb\\x20c\n#close\t2024\n",
        ARFF + "1.5,a % one\n\n2, 'b c', {3}\n",
        ARFF + "{0 1.5}\n{0 2, 1 'b c'}\n",
    ],
    ids=range(11),
)
def test_each_form_gives_the_same_values(text):
    for table in read(text, text):
        assert (values(table.X["x"]), table.y.tolist()) == ([1.5, 2], ["a", "b c"])
        assert "Unnamed: 0" not in table.X


def test_comments_without_a_header_and_a_given_separator():
    with pytest.warns(ReadingNotice, match="skipped 1 comment line"):
        (table,) = read("|a comment\n1.5, 2, a\n", roles=NamedColumns("-1"), no_header=True)
    assert table.X.to_numpy().tolist() == [[1.5, 2]]
    (table,) = read("x:z:y\n1,5:2,25:a\n", separator=":")
    assert table.X.to_numpy().tolist() == [[1.5, 2.25]]


def test_a_broken_row_is_not_read_by_its_spaces_instead():
    with pytest.raises(InputError, match="line 3: 4 fields"):
        read("x, z, y\n1, 2, a\n3, 4,5, b\n")


def test_columns_of_one_name_go_by_their_order():
    with pytest.warns(ReadingNotice, match="several columns named 'len'"):
        _, batch = read("len,len,y\n1,2,a\n", "len,len\n3,4\n")
    assert batch.X.to_dict("list") == {"len": [3], "len.1": [4]}
    with pytest.raises(InputError, match="several columns 'y'"):
        read("x,y,y\n1,a,b\n")


def test_rows_that_r_would_fill_out():
    with pytest.warns(ReadingNotice, match="1 row cut short, first on line 22"):
        (table,) = read("x,z\n" + "a,1,2\n" * 20 + "b,3\n", roles=NamedColumns("1"))
    assert (table.y[-1], values(table.X.iloc[-1])) == ("b", [3, None])


def test_gaps_totals_and_errors():
    text = "x,word,y\n1,p,1\n#DIV/0!,#N/A,2\n3,q,NA\nTotal,,\n"
    with pytest.warns(ReadingNotice, match="line 5: left out the last row"):
        (table,) = read(text)
    assert [values(c) for c in (table.X["x"], table.X["word"], table.y)] == [
        [1, None, 3], ["p", None, "q"], [1, 2, None]
    ]  # fmt: skip
    assert read("x,y\n1,NA\n2,EU\n")[0].y.tolist() == ["NA", "EU"]
    assert len(read("w,x,y\ntotal,1,a\npart,1,a\ntotal,2,b\n")[0].X) == 3


@pytest.mark.parametrize("order", [slice(None), np.random.default_rng(0).permutation(90)])
@pytest.mark.parametrize("save", [pd.DataFrame.to_csv, pd.DataFrame.to_parquet])
def test_an_index_with_repeats_is_set_aside(save, order):
    frame = pd.concat([pd.DataFrame({"x": np.arange(30) / 7, "y": y}) for y in "abc"]).iloc[order]
    assert read(save(frame))[0].X.columns.tolist() == ["x"]


FRAME = pd.DataFrame({"x": [1.5, np.nan, 3], "word": ["p", "q", "p"], "y": ["a", "b", "a"]})


@pytest.mark.parametrize(
    "save",
    [
        FRAME.to_feather,
        lambda path: pl.from_pandas(FRAME).write_ipc(path),
        lambda path: FRAME.astype({"y": "category"}).to_stata(path, write_index=False),
        lambda path: FRAME.to_stata(path, write_index=False, version=118),
        lambda path: pyreadstat.write_xport(FRAME, path),
        lambda path: pyreadstat.write_sav(
            FRAME.assign(y=[1, 2, 1], x=[1.5, -9, 3]),
            path,
            variable_value_labels={"y": {1: "a", 2: "b"}},
            missing_ranges={"x": [-9]},
        ),
    ],
    ids=["feather", "arrow", "stata", "stata 14", "sas", "spss"],
)
def test_binary_formats(save, tmp_path):
    save(str(tmp_path / "file"))
    raw = (tmp_path / "file").read_bytes()
    (table,) = read(raw)
    assert [values(c) for c in (table.X["x"], table.X["word"], table.y)] == [
        values(FRAME[c]) for c in FRAME
    ]
    with pytest.raises(InputError):
        read(raw[: len(raw) // 5])


def test_a_format_that_is_not_read_is_named(tmp_path):
    with sqlite3.connect(tmp_path / "db") as connection:
        connection.execute("create table t (x)")
    noise = np.random.default_rng(0).bytes(900)
    for raw, name in [
        ((tmp_path / "db").read_bytes(), "a SQLite database"),
        (gzip.compress(b"X\n\0\0\0\3\0\4\3\1" + bytes(90)), "an R data file"),
        (b"\x80\x04\x95" + noise, "a Python pickle"),
        (b"%PDF-1.7\n", "a PDF"),
        (b"\x07" + noise, "a binary file of an unknown kind"),
        (bytes(500) + noise, "a binary file of an unknown kind"),
    ]:
        with pytest.raises(InputError, match=f"is {name}"):
            read(raw)
    assert "DUCK" in read("y,wings,DUCK\na,2,1\n")[0].X


def test_a_hidden_sheet_does_not_win():
    book, content = openpyxl.Workbook(), io.BytesIO()
    for sheet, x in [(book.active, 1), (book.create_sheet(), 2)]:
        sheet.append(["x", "y"])
        sheet.append([x, "a"])
    book.active = 1
    book.worksheets[0].sheet_state = "hidden"
    book.save(content)
    assert values(read(content.getvalue())[0].X["x"]) == [2]


def test_a_large_archive_is_measured_before_it_is_kept(monkeypatch):
    monkeypatch.setattr(sources, "_MEASURED_FIRST", 10)
    assert values(read(gzip.compress(b"x,y\n" + b"1,a\n" * 9))[0].X["x"]) == [1] * 9
    assert sources._read_within_limit(io.BytesIO(bytes(99)), 99, "", most=10) is None


def test_libsvm_files_share_their_features_and_stay_sparse():
    train, batch = read("+1 1:0.5 3:2 # a\n-1\n", "2:7 4:1\n", roles=NamedColumns("label"))
    assert (train.y.tolist(), batch.y.tolist(), train.X.names) == ([1, -1], [None], list("1234"))
    assert train.X.matrix.toarray().tolist() == [[0.5, 0, 2, 0], [0, 0, 0, 0]]
    assert batch.X.matrix.toarray().tolist() == [[0, 7, 0, 1]]


def test_transposed_tables_and_labels_by_id(tmp_path):
    (tmp_path / "labels.csv").write_text("name,age,y\ns2,30,b\ns9,40,a\ns1,50,a\nt1,9,b\n")
    roles = NamedColumns("y", label_files=[tmp_path / "labels.csv"])
    texts = (
        "about,gene,s1,call,s2,s3\nsome,g1,1,A,2,0\nsome,g2,3,P,NA,0\n",
        "t1,t2\ng2,5,0\ng1,6,0\ng3,7,0\n",
    )
    with pytest.warns(ReadingNotice) as said:
        train, batch = read(*texts, roles=roles, transpose=True)
    np.testing.assert_array_equal(train.X.matrix, [[1, 3], [2, np.nan], [0, 0]])
    assert (batch.X.matrix.tolist(), batch.ids["sample"].tolist()) == (
        [[6, 5], [0, 0]],
        ["t1", "t2"],
    )
    assert (train.y.tolist(), batch.y.tolist()) == (["a", "b", None], ["b", None])
    text = " ".join(str(warning.message) for warning in said)
    assert all(part in text for part in ("lacks: 's3'", "matches 1 id: 's9'", "2 are used, of 2"))
    (mixed,) = read("id,a,b\nx,1,2\ncolour,red,blue\ny,p,q\n", transpose=True)
    assert (mixed.X.to_dict("list"), mixed.y.tolist()) == (
        {"x": [1, 2], "colour": ["red", "blue"]},
        ["p", "q"],
    )
    with pytest.raises(InputError, match=r"No id in .*'s2'"):
        read("id,x\nu,1\nv,2\n", roles=roles)


WORDS = st.text("ab é,;%{}'\"\\\t?-#日", min_size=1, max_size=6).map(lambda word: f"w{word}w")
ROWS = st.lists(st.tuples(st.none() | st.floats(-1e9, 1e9), WORDS), min_size=2, max_size=8)


def quoted(word):
    return "'" + word.replace("\\", "\\\\").replace("'", "\\'").replace("\t", "\\t") + "'"


def number(x, gap):
    return gap if x is None else repr(x)


WRITERS = {
    "arff": lambda rows: ARFF + "".join(f"{number(x, '?')}, {quoted(y)}\n" for x, y in rows),
    "sparse arff": lambda rows: (
        ARFF
        + "".join(f"{{{f'0 {number(x, chr(63))},' * (x != 0)} 1 {quoted(y)}}}\n" for x, y in rows)
    ),
    "zeek": lambda rows: (
        ZEEK
        + "".join(
            f"{number(x, '-')}\t{''.join(f'{chr(92)}x{b:02x}' for b in y.encode())}\n"
            for x, y in rows
        )
    ),
    "spaces": lambda rows: (
        "x y\n"
        + "".join(
            f' {number(x, "NA")} \t "{y.replace(chr(92), "/").replace(chr(34), 2 * chr(34))}"\n'
            for x, y in rows
        )
    ),
}


@pytest.mark.parametrize("name", WRITERS)
@given(rows=ROWS)
def test_our_parsers_give_back_what_was_written(name, rows):
    rows = [(x, y.replace("\\", "/") if name == "spaces" else y) for x, y in rows]
    reading = Reading(separator=" " if name == "spaces" else None)
    (grid,) = grids_from_bytes([WRITERS[name](rows).encode()], ["file"], reading, ["y"])
    x, y = (column.to_pylist() for column in grid.columns)
    assert list(zip([None if v in ("", "NA") else float(v) for v in x], y, strict=True)) == rows


@given(seed=st.integers(0, 999), zero_based=st.booleans())
def test_libsvm_and_transposing_give_back_what_was_written(seed, zero_based):
    rng, content = np.random.default_rng(seed), io.BytesIO()
    X = rng.integers(-9, 9, (5, 4)) / 4 * (rng.random((5, 4)) < 0.5)
    X[0] = 1
    dump_svmlight_file(X, np.arange(5) % 2, content, zero_based=zero_based)
    (table,) = read(content.getvalue(), roles=NamedColumns("label"))
    np.testing.assert_array_equal(table.X.matrix.toarray(), X)
    frame = pd.DataFrame(X).add_prefix("g").assign(y=list("ababa")).T.add_prefix("s")
    np.testing.assert_array_equal(read(frame.to_csv(), transpose=True)[0].X.matrix, X)


SEEDS = [
    *(write([(1.5, "a"), (None, "b c"), (0, "a")]) for write in WRITERS.values()),
    "1 1:0.5 3:2\n-1 qid:2 2:1e3 # c\n",
    '# note\n"x" "y"\n"1" 1 "a"\n"2" 2 "b"\nTotal 3 ""\n',
    "gene,s1,s2\ng1,1,2\ng2,3,4\ny,a,b\n",
]


@pytest.mark.slow
@pytest.mark.parametrize("at", range(len(SEEDS)))
def test_damage_ends_in_a_table_or_an_input_error(at):
    rng, outcomes = np.random.default_rng(at), set()
    pieces = [
        *"\n\t ,{}'\"%#:?\\-.0e\r",
        "\\x",
        "@data",
        "@attribute ",
        "#fields",
        "9" * 30,
        "\xff",
        "²",
        "",
    ]
    for _ in range(250):
        text = list(SEEDS[at])
        for place in rng.integers(len(text), size=rng.integers(1, 5)):
            text[place] = rng.choice(pieces) + text[place] * int(rng.integers(2))
        raw, reading = (
            "".join(text)[: rng.integers(1, 4 * len(text))].encode(),
            Reading(transpose=at == 6),
        )
        roles = NamedColumns("label" if at == 4 else "y")
        try:
            grids = grids_from_bytes([raw, raw], ["a", "b"], reading, [roles.label])
            outcomes.add(type(tables_from(grids, roles, reading)))
        except InputError:
            outcomes.add(InputError)
    assert outcomes == {list, InputError}


def _arff(path):
    frame = pd.DataFrame(arff.loadarff(path)[0])
    return frame.map(lambda value: value.decode() if isinstance(value, bytes) else value)


def _zeek(path):
    names = next(
        line for line in path.read_text().splitlines() if line.startswith("#fields")
    ).split("\t")
    return pd.read_csv(path, sep="\t", comment="#", names=names[1:], na_values="-")


USUAL = {
    "seeds_dataset.txt": ("-1", lambda p: pd.read_csv(p, sep=r"\s+", header=None)),
    "adult.test": ("-1", lambda p: pd.read_csv(p, header=None, skipinitialspace=True)),
    "crabs.txt": ("y", lambda p: pd.read_csv(p, sep=r"\s+")),
    "segmentation.test": ("1", lambda p: pd.read_csv(p, skiprows=3).rename_axis("1").reset_index()),
    "segment.arff": ("class", _arff),
    "credit.g.arff": ("class", _arff),
    "conn.log.labeled": ("label", _zeek),
    "employee.sav": ("jobcat", pd.read_spss),
    "cicids2017_sample.csv": ("Label", pd.read_csv),
}


@pytest.mark.parametrize("name", USUAL)
def test_published_tables_have_the_values_of_their_usual_reader(name, data_folder):
    (label, reader), path = USUAL[name], data_folder / "published" / name
    (table,) = read_tables([path], NamedColumns(label), Reading(no_header=label == "-1"))
    usual = reader(path).rename(columns=lambda c: str(c + 1) if isinstance(c, int) else c)
    truth = usual.iloc[:, -1] if label == "-1" else usual[label]
    assert list(map(str, table.y)) == list(map(str, truth))
    assert table.X.shape[1] >= usual.shape[1] - 3
    for column, own in table.X.items():
        if isinstance(own.dtype, pd.CategoricalDtype):
            assert values(own) == [v if v is None else str(v) for v in values(usual[column])]
        elif (
            (expected := pd.to_numeric(usual[column].astype(object), errors="coerce")).notna().any()
        ):
            np.testing.assert_allclose(
                own.astype(float), expected.clip(-3.4028235e38, 3.4028235e38)
            )


def test_published_matrices_have_the_values_of_their_usual_reader(data_folder):
    def matrix(path, **reading):
        found = read_grids([path], Reading(**reading))[0].block.matrix
        return found.toarray() if sparse.issparse(found) else found

    published, cells = data_folder / "published", data_folder / "cells"
    expected = load_svmlight_file(str(published / "heart_scale"))[0].toarray()
    np.testing.assert_array_equal(matrix(published / "heart_scale"), expected)
    golub = pd.read_csv(path := published / "data_set_ALL_AML_train.csv").select_dtypes("number")
    np.testing.assert_array_equal(matrix(path, transpose=True), golub.T)
    counts = pd.read_csv(path := cells / "sc_dropseq.count.csv.gz")
    np.testing.assert_array_equal(matrix(path, transpose=True), counts.T)
    expected = mmread(cells / "pbmc_3_chemistries" / "matrix.mtx.gz").toarray().T
    np.testing.assert_array_equal(matrix(cells / "pbmc_3_chemistries"), expected)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        expected = pytest.importorskip("anndata").read_h5ad(
            path := Path(cells / "pbmc68k_reduced.h5ad")
        )
    np.testing.assert_array_equal(matrix(path), expected.X)
    np.testing.assert_array_equal(matrix(path, matrix="layers/raw"), expected.raw.X.toarray())
