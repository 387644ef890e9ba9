"""Files as other tools export them."""

import json
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from csforest import InputError
from csforest.io.columns import NamedColumns
from csforest.io.grid import Reading
from csforest.io.opening import read_grids
from csforest.io.output.results import are_keys
from csforest.io.output.writing import write_table
from csforest.io.streaming import stream_grids
from csforest.io.tables import read_tables
from tests.helpers import tickets, write_image_folders


def columns_of(content):
    Path("file").write_text(content)
    (grid,) = read_grids([Path("file")], Reading())
    return dict(zip(grid.names, (own.to_pylist() for own in grid.columns), strict=True))


def labels_of(name):
    return read_tables([Path(name)], NamedColumns("label"), Reading())[0].y.tolist()


@pytest.mark.parametrize("name", ["a.jsonl", "a.csv", "a.parquet"])
def test_labels_in_lists(said, name):
    table = pd.DataFrame({"x": [0.5, 1.5, 0.7, 0.1], "label": [["a"], [], ["b", "a"], ["a", "b"]]})
    if name == "a.jsonl":
        table.to_json(name, orient="records", lines=True)
    else:
        getattr(table, f"to_{name[2:]}")(name, index=False)
    assert labels_of(name) == ["a", None, "a + b", "a + b"] and "several labels" in said()


@pytest.mark.parametrize(
    "bands", [["[0, 10]", "[10, 20]"], ["[0, 10)", "[10, 20]"], ["[a]", "[b]"]]
)
def test_labels_that_only_look_like_lists_stay(said, bands):
    pd.DataFrame({"x": [0.5, 1.5], "label": bands}).to_csv("a.csv", index=False)
    assert labels_of("a.csv") == bands


@pytest.mark.parametrize("indent", [None, 2])
def test_a_json_array_is_read_whole_and_as_a_stream(said, indent):
    rows = [{"a": 1.5, "b": "], {"}, {"a": 12345678901234567890}]
    assert columns_of(json.dumps(rows, indent=indent)) == {
        "a": ["1.5", "12345678901234567890"],
        "b": ["], {", None],
    }
    (grid,) = stream_grids(Path("file"), Reading(), ["a", "b"])
    assert grid.lines.tolist() == ([2, 6] if indent else [1, 1])


@pytest.mark.parametrize("content", ['[{"a": 1}', '[{"a": 1}, 2]', '[{"a": 1}]\n[{"a": 2}]'])
def test_a_broken_json_array_loses_no_row_in_silence(said, content):
    with pytest.raises(InputError, match="not a JSON array"):
        columns_of(content)


def test_quotes_that_are_only_text_swallow_no_row_in_silence(said):
    assert columns_of('text\tn\n"one\ntwo"\t1\nthree\t2\n')["text"] == ["one\ntwo", "three"]
    assert len(columns_of('text,n\n"Hi, you\nthanks",1\n"Hi\nthere",2\n')["n"]) == 2
    assert not said()
    texts = ["a", '"b', "c", 'd"', "e"]
    assert columns_of("text\tn\n" + "".join(f"{own}\t1\n" for own in texts))["text"] == texts
    assert "line 3" in said()
    assert len(columns_of('text,n\n"b,1\nc,1\nd",1\n')["n"]) == 1
    assert "line 2: a quote opens" in said()


def test_fasttext_and_libsvm_with_a_gap(said):
    found = columns_of("__label__a one, two\n\nthree\n__label__b , four\n")
    assert found == {"label": ["a", "", "b"], "text": ["one, two", "three", ", four"]}
    with pytest.raises(InputError, match="line 1: this fastText line has several labels"):
        columns_of("__label__a __label__b one\n")
    Path("file").write_text("1 1:nan 2:3\n0 1:2\n")
    (grid,) = read_grids([Path("file")], Reading())
    np.testing.assert_array_equal(grid.block.matrix.toarray(), [[np.nan, 3], [2, 0]])


def test_one_folder_too_many(said):
    write_image_folders()
    Path("outer").mkdir()
    Path("train").rename("outer/data")
    assert set(labels_of("outer")) == {"class 0", "class 1"} and "'data'" in said()


def test_short_texts_get_the_option_that_reads_them(run):
    rng = np.random.default_rng(0)
    for name in ("train.csv", "batch.csv"):
        texts, y = tickets([60, 60], rng)
        short = [" ".join(own.split()[:2]) for own in texts]
        pd.DataFrame({"query": short, "label": y}).to_csv(name, index=False)
    assert "--free-text" in run("predict", "train.csv", "batch.csv", "--trees", 60).err


def test_one_long_id_does_not_make_all_as_long():
    texts = pd.array(["x" * 100_000, *map(str, range(2_000))], "string[pyarrow]")
    ids = pd.DataFrame({"id": pd.arrays.ArrowExtensionArray(texts.__arrow_array__())})
    tracemalloc.start()
    assert are_keys(ids) and not are_keys(pd.concat([ids, ids[-1:]]))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20 * 10**6


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_workbook_on_a_full_disk(run):
    Path("batch.csv").write_text("x\n" + "1.5\n" * 50)
    Path("out.xlsx").symlink_to("/dev/full")
    outcome = run("sample", "batch.csv", "-o", "out.xlsx")
    assert outcome.status in (1, 2) and "No space left" in outcome.err


def test_a_workbook_says_what_it_cuts(said):
    write_table(pd.DataFrame({"text": ["x" * 40_000, "y"]}), Path("a.xlsx"))
    assert "1 text had to be cut" in said()


def test_a_formula_without_a_value_is_pointed_out(said):
    table = pd.DataFrame({"x": [1.5, 2.5], "y": [3, 4]})
    for formulas, n_notes in (([3, 4], 0), (["=A2*2", "=A3*2"], 1)):
        table.assign(y=formulas).to_excel("a.xlsx", index=False, engine="openpyxl")
        read_grids([Path("a.xlsx")], Reading())
        assert said().count("2 formulas without a stored value") == n_notes
