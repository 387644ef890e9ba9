import itertools

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from sklearn.neighbors import NearestNeighbors

from csforest import CSForest, metrics, report
from csforest.data.table import read_table
from csforest.discovery import maps
from csforest.discovery.groups import NovelGroups
from csforest.discovery.maps import _flat, flat_map
from tests.helpers import blob_task, blobs

pytestmark = pytest.mark.findings("unexplained")


@pytest.fixture(scope="module", params=[2, 50])
def case(request):
    k = request.param
    train, batch = blob_task([25] * k, [6] * (k + 1), gap=7, n_features=k + 1)
    return CSForest(200, random_state=0).fit(*train).predict_batch(batch.X), batch


def axes(height=15):
    return Figure((6.4, height), layout="constrained").add_subplot()


def test_class_bars_show_the_rates_and_their_names_do_not_collide(case):
    result, batch = case
    ax = axes()
    assert report.plot_classes(result, batch.y, ax) is ax
    widths = np.array([[bar.get_width() for bar in bars] for bars in ax.containers])
    table = metrics.per_class(batch.y, result)
    np.testing.assert_allclose(widths.sum(axis=0), 1)
    np.testing.assert_allclose(widths[2], table["type_i"].fillna(table["type_ii"]), atol=1e-12)
    ax.figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
    assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))


def test_the_other_plots_show_the_results_numbers(case):
    result, batch = case
    assert report.plot_set_sizes(result, axes()).patches[0].get_height() == result.is_novel.mean()
    shares = [bar.get_width() for bar in report.plot_shares(result, axes()).containers[-1]]
    np.testing.assert_allclose(shares, result.prevalence()["share"])
    assert len(report.plot_p_values(result, axes()).patches) == len(result.classes)
    alphas, type_i = report.plot_errors(result, batch.y, axes()).lines[0].get_data()
    assert type_i[-1] == metrics.evaluate(batch.y, result.at(alphas[-1])).type_i
    drawn = [len(c.get_offsets()) for c in report.plot_map(result, batch.X, axes()).collections]
    assert (sum(drawn), drawn[-1]) == (len(result), result.is_novel.sum())
    assert len(drawn) > min(len(result.classes), 9)


@pytest.mark.parametrize("size", [5, 100])
def test_the_map_keeps_apart_more_classes_than_two_axes_could(size):
    rng, labels = np.random.default_rng(0), np.arange(10 * size) % 10
    flat = _flat((rng.normal(size=(len(labels), 10)) + 9 * np.eye(10)[labels]).astype(np.float32))
    nearest = NearestNeighbors(n_neighbors=1).fit(flat).kneighbors(return_distance=False)[:, 0]
    assert (labels[nearest] == labels).mean() > 0.95


def test_the_numbers_on_the_map_do_not_collide(case):
    result, batch = case
    mingled = NovelGroups(np.arange(len(result)) % 8 + 1, (None,) * 8)
    ax = report.plot_map(result, batch.X, axes(4.8), groups=mingled)
    ax.figure.draw_without_rendering()
    boxes = [Text.get_window_extent(label) for label in ax.texts]
    assert len(boxes) == 8
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_rows_beyond_the_sample_are_mapped_beside_their_own_class(monkeypatch):
    monkeypatch.setattr(maps, "_LAID_OUT", 500)
    X, y = blobs([400] * 4, np.random.default_rng(0), gap=9)
    places = flat_map(read_table(X))
    nearest = NearestNeighbors(n_neighbors=1).fit(places).kneighbors(return_distance=False)[:, 0]
    assert (y[nearest] == y).mean() > 0.9
    assert len(np.unique(places, axis=0)) > 1500
