"""The user's own classifier, fitted anew on each bag of the scorers, and weighed by its merit.

All that it learns, and its weight too, comes from one bag's rows. So it is a scorer like any other
to the proof.

To weigh it, a bag fits a second copy and a small forest on three quarters of its rows. On the last
quarter it finds the two weights with which their log probabilities best explain the labels.
"""

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_softmax

from csforest.core.bags import ScorerBags
from csforest.core.plain import grow_plainly
from csforest.core.sampling import CalibrationSplit, Codes, Sample
from csforest.core.settings import Settings
from csforest.data.forms import Form
from csforest.data.table import Table
from csforest.forest.bags import Bags, new_seeds
from csforest.forest.records import Binned
from csforest.runtime.arrays import Floats, Indices, Mask, Matrix
from csforest.runtime.parallel import Threads
from csforest.runtime.progress import stage
from csforest.scorers.own import OwnModel
from csforest.scorers.screening import BagRows
from csforest.scorers.trees import LEAF_FLOOR, OutOfBag, Rows

_RIVAL_TREES = 40  # of the forest that the user's classifier is judged beside, in each bag
_VALIDATING = 0.25  # of a bag's units
_FEWEST_TO_VALIDATE = 10
_WEIGHTS = np.linspace(0, 2, 11)
_STRENGTH = 3  # of the user's classifier at a weight of 1, beside the trees
# A classifier is as sure of a new row as of any. Its vote would spend alpha on the known rows that
# it gets wrong, and leave none for flagging. So the vote fades between these shares of new rows.
_NEWS = 0.03, 0.08
_NEWS_TREES, _NEWS_NODE_SIZE = 100, 10
_STRANGE = 0.1  # of the labelled rows


def _logarithms(probabilities: Floats) -> Floats:
    return np.log(probabilities + LEAF_FLOOR)


def _merit(own: Floats, rival: Floats, labels: Indices) -> tuple[float, float]:
    """Return the weights of two classifiers' logarithms that best explain some labels."""
    rows = np.arange(len(labels))

    def likelihood(weights: tuple[float, float]) -> float:
        return float(log_softmax(weights[0] * own + weights[1] * rival, axis=1)[rows, labels].sum())

    return max(product(_WEIGHTS.tolist(), repeat=2), key=likelihood)


def _news(
    bag: BagRows, n_classes: int, data: Binned, codes: Codes, rng: np.random.Generator
) -> float:
    """Estimate from one bag's rows the share of the batch that is of no known class.

    It is the share of its batch rows that a small forest finds strange, less that of its others.
    """
    labels, is_batch = bag.labels, bag.labels == n_classes
    if is_batch.all() or not is_batch.any():
        return 0
    rows = codes.at(bag.rows)
    own = codes.arranged_like(data, rows, labels, rng)
    bags = Bags.plain(new_seeds(rng, _NEWS_TREES), len(labels))
    forest = grow_plainly(own, bags, n_classes, rng, Threads(1), _NEWS_NODE_SIZE)
    drawn = OutOfBag(bags.units.take(np.s_[:, None]), bags.seeds)
    shares = forest.shares(Rows(rows, drawn), Threads(1))
    # A class that has merely grown has lower shares too, so each is set against its own median.
    present = np.unique(labels[~is_batch])
    usual = [np.median(shares[labels == k, k]) + 0.01 for k in present]
    fits = (shares[:, present] / usual).max(axis=1)
    return float((fits[is_batch] < np.quantile(fits[~is_batch], _STRANGE)).mean() - _STRANGE)


class OwnBag(NamedTuple):
    """The user's classifier as fitted on one bag, and how much it counts."""

    model: OwnModel
    weight: float
    rival_weight: float  # that a plain forest of the same rows earned beside it


class OwnScores(NamedTuple):
    """What the user's classifier says of some rows."""

    scores: Matrix  # (n_classes, n_rows, n_bags), to add to the other scorers'; zero in the bag
    logarithms: Floats  # (n_rows, n_classes): of its probabilities, averaged over the bags
    share: Floats  # (n_rows, 1): how much they count for the best guess, beside the forest's


class OwnEnsemble(NamedTuple):
    """The user's classifier, fitted once on each bag of the scorers."""

    form: Form
    bags: Sequence[OwnBag | None]  # None for a bag without two classes
    strengths: Floats  # of each bag's vote, at a weight of 1
    n_classes: int

    @classmethod
    def fit(
        cls,
        sample: Sample,
        split: CalibrationSplit,
        scorer_bags: ScorerBags,
        data: Binned,
        codes: Codes,
        settings: Settings,
        rng: np.random.Generator,
    ) -> "OwnEnsemble":
        """Fit on each bag's labelled rows. Every choice is a coin, whose chance rests on counts."""
        training, unit = sample.training, sample.units.unit[split.fitting]
        sizes = split.sizes.ravel()
        most = settings.caps(len(training.classes)).class_draws
        chance = most / np.repeat(sizes, sizes)
        bootstraps = scorer_bags.bootstraps
        in_bags = ~bootstraps.of(unit).out_of_bag(slice(None), len(bootstraps.seeds))
        bags = []
        with stage("Fitting your estimator", in_bags.shape[1]) as advance:
            for in_bag in in_bags.T:
                is_chosen = in_bag & (rng.random(len(unit)) < chance)
                validates = (rng.random(unit.max() + 1) < _VALIDATING)[unit]
                rows = split.fitting[is_chosen & ~validates], split.fitting[is_chosen & validates]
                bags.append(_fit_bag(settings.estimator, sample, *rows, data, codes, rng))
                advance()
        n_classes = len(training.classes)
        news = [_news(bag, n_classes, data, codes, rng) for bag in scorer_bags.each(training)]
        strengths = _STRENGTH * np.interp(news, _NEWS, [1, 0])
        return cls(training.form, bags, strengths, n_classes)

    def scores(self, table: Table, mask: Mask) -> OwnScores:
        """Ask each bag about the rows that it left out."""
        scores = np.zeros((self.n_classes, *mask.shape), np.float32)
        total = np.zeros((len(mask), self.n_classes))
        own_weight, all_weight = np.zeros((2, len(mask), 1))
        for at, bag in enumerate(self.bags):
            if bag is None or not len(rows := np.flatnonzero(mask[:, at])):
                continue
            logarithms = _logarithms(
                bag.model.probabilities(self.form.rows(table.take(rows)), len(rows))
            )
            scores[:, rows, at] = self.strengths[at] * bag.weight * logarithms.T
            total[rows] += logarithms
            own_weight[rows] += bag.weight
            all_weight[rows] += bag.weight + bag.rival_weight
        n_asked = (mask & [bag is not None for bag in self.bags]).sum(axis=1, keepdims=True)
        return OwnScores(scores, total / np.maximum(n_asked, 1), own_weight / (all_weight + 1e-9))


def _fit_bag(
    estimator: Any,
    sample: Sample,
    fit_rows: Indices,
    validation: Indices,
    data: Binned,
    codes: Codes,
    rng: np.random.Generator,
) -> OwnBag | None:
    """Fit on the whole bag; and on a part of it, to judge the classifier by the rest."""
    training = sample.training
    labels, classes, form = training.labels, training.classes, training.form
    if len(np.unique(labels[fit_rows])) < 2:
        return None

    def fitted(rows: Indices) -> OwnModel:
        rows = rng.permutation(rows)  # some classifiers learn in the order of the rows
        given = form.rows(training.table.take(rows))
        return OwnModel.fit(estimator, given, labels[rows], classes, rng)

    whole = fitted(np.append(fit_rows, validation))
    if len(validation) < _FEWEST_TO_VALIDATE:
        return OwnBag(whole, 0.5, 0.5)
    asked = form.rows(training.table.take(validation))
    own = fitted(fit_rows).probabilities(asked, len(validation))
    bags = Bags.plain(new_seeds(rng, _RIVAL_TREES), len(data.labels))
    bags.units.out[np.setdiff1d(np.arange(len(data.labels)), codes.places[fit_rows])] = 1
    forest = grow_plainly(data, bags, len(classes), rng, Threads(1))
    rival = forest.shares(Rows(codes.at(validation)), Threads(1))
    return OwnBag(whole, *_merit(_logarithms(own), _logarithms(rival), labels[validation]))


def blended(shares: Floats, own: OwnScores) -> Floats:
    """Join the plain forest's shares with the probabilities of the user's classifier."""
    logarithms = own.share * own.logarithms + (1 - own.share) * _logarithms(shares)
    chances = np.maximum(np.exp(logarithms) - LEAF_FLOOR, 0)
    scale = shares.sum(axis=1) / np.maximum(chances.sum(axis=1), 1e-9)
    return np.asarray(chances * scale[:, None])
