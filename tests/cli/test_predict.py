import io
import re
from pathlib import Path

import numpy as np
import pandas as pd

from csforest import CSForest


def error_rates(summary):
    return [float(rate) for rate in re.findall(r"Type I+ error[^:]*: ([\d.]+)", summary)]


def test_the_table_goes_to_standard_output_and_equals_the_library(predict, files):
    status, out, err = predict("--seed", 4)
    table = pd.read_csv(io.StringIO(out))
    train, batch = files
    model = CSForest(100, random_state=4).fit(train.drop(columns="label"), train["label"])
    assert status == 0
    assert table.columns.tolist() == ["row", "status", "labels", "p_mail", "p_scan", "p_web"]
    np.testing.assert_allclose(table.filter(like="p_"), model.predict_p(batch))
    assert "Up to about 5% of known-class rows" in err
    assert len(error_rates(err)) == 2


def test_batch_labels_are_never_a_feature(predict, files):
    files[1].drop(columns="label").to_csv("bare.csv", index=False)
    bare = predict(batch="bare.csv")
    assert bare.out == predict().out
    assert not error_rates(bare.err)


def test_an_input_is_not_overwritten(predict):
    before = Path("batch.csv").read_bytes()
    status, _, err = predict("-o", "batch.csv")
    assert (status, Path("batch.csv").read_bytes()) == (2, before)
    assert "would overwrite" in err


def test_demo_catches_the_unseen_digits(run):
    status, out, _ = run("demo", "--trees", 400)
    caught = [int(share) for share in re.findall(r"never seen.* (\d+)%", out)]
    assert status == 0
    assert len(caught) == 3
    assert np.mean(caught) > 70


def test_intrusion_pair(run, data_folder):
    pair = [data_folder / f"intrusion_{name}.csv" for name in ("train", "batch")]
    status, _, err = run("predict", *pair, "--label", "label", "-o", "out.csv")
    type_i, type_ii = error_rates(err)
    assert (status, len(pd.read_csv("out.csv"))) == (0, 5025)
    assert type_i <= 0.06
    assert type_ii <= 0.02
    assert "Warning" not in err
