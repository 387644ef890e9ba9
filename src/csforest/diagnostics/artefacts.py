"""Find columns that alone tell the batch from the training rows."""

from collections.abc import Hashable, Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from csforest.data.encoding import Encoder, first_codes
from csforest.data.kinds import Categories, Column, NumberCoder, alike, joined_columns
from csforest.data.kinds.categories import level_counts
from csforest.data.table import Table
from csforest.diagnostics.columns import find_leaks, find_odd_categories, ignoring
from csforest.diagnostics.losses import RELABEL
from csforest.diagnostics.result import Inputs
from csforest.diagnostics.scales import find_scales, padded_columns
from csforest.errors import ArtefactWarning, listing
from csforest.findings import Finding, FindingKind, Severity
from csforest.runtime.arrays import Array, Indices, Mask, sample_rows
from csforest.runtime.parallel import Threads
from csforest.runtime.text import folded
from csforest.scorers.wide import Cuts, tally, wide_columns

_SEPARATION = 0.8  # share of batch rows on one side, less the share of training rows there
_MOST_OF_A_CLASS = 0.25  # more than this on the batch's side is label shift, not an artefact
_FALSE_ALARMS = 1e-3
_MOSTLY, _ROWS_PER_LEVEL = 0.5, 10
_MOST_ROWS = 2_000
_MOST_NOTES, _EXAMPLES, _MOST_PADDED = 5, 2, 10

ARTEFACT = FindingKind(
    "artefact",
    "a column differs between the files",
    first_step="Correct or drop that column; if the change is real, label some rows",
    category=ArtefactWarning,
    voids_proof=True,
)


def _batch_side(train: Array, batch: Array) -> list[Mask]:
    """Return, for the rows of each sample, whether the best rule on one feature says "batch"."""
    n_codes = int(max(train.max(), batch.max())) + 1
    t, b = np.bincount(train, minlength=n_codes), np.bincount(batch, minlength=n_codes)
    lead = np.cumsum(b / len(batch) - t / len(train))
    cut = np.abs(lead).argmax()
    # A rule that lists codes can memorise, so each row is judged without its own vote.
    for_train = b / len(batch) >= (t - 1) / len(train)
    for_batch = (b - 1) / len(batch) > t / len(train)
    if b[for_batch].sum() / len(batch) - t[for_train].sum() / len(train) > abs(lead[cut]):
        return [for_train[train], for_batch[batch]]
    return [(codes <= cut) == (lead[cut] > 0) for codes in (train, batch)]


def _separation(sides: list[Mask]) -> float:
    return float(sides[1].mean() - sides[0].mean())


def _numeric_side(coder: NumberCoder, train: Column, batch: Column) -> list[Mask]:
    """Search the bins and, if they come close, the values: the true gap may lie inside a bin."""
    sides = _batch_side(first_codes(coder, train), first_codes(coder, batch))
    if _separation(sides) < _SEPARATION / 2:
        return sides
    ranks = joined_columns(train, batch).ordinals()
    return max(_batch_side(*np.split(ranks, [len(train.missing)])), sides, key=_separation)


def _unseen_side(train: Column, batch: Column) -> list[Mask]:
    """Do the same for categories: "batch" is any value, or gap, that is commoner there."""
    if not (isinstance(train, Categories) and isinstance(batch, Categories)):
        return [column.missing == batch.missing.all() for column in (train, batch)]
    positions = {level: at for at, level in enumerate(train.levels)}
    known, new = train.codes + 1, batch.recoded(positions, len(positions)) + 1
    t, b = (np.bincount(c, minlength=len(positions) + 2) for c in (known, new))
    # As above, a row is judged without its own vote: a name that occurs once is new to both files.
    return [
        ((b / len(new) > (t - 1) / len(known)) | (t == 1))[known],
        (b / len(new) > t / len(known))[new],
    ]


def _describe(column: Column) -> str:
    if column.missing.all():
        return "is always missing"
    gaps = f" and is missing in {column.missing.mean():.0%} of rows" * bool(column.missing.any())
    return column.extent() + gaps


def _respelt(train: Column, batch: Column) -> list[tuple[str, str]]:
    """Return the batch's new categories that are training ones in another case or padding."""
    if not (isinstance(train, Categories) and isinstance(batch, Categories)):
        return []
    known, new = train.counts(), batch.counts()
    dropped = {folded(level): level for level in known if level not in new}
    fresh = [level for level in new if level not in known]
    return [(dropped[folded(level)], level) for level in fresh if folded(level) in dropped]


def _share_no_value(train: Column, batch: Column) -> bool:
    """Say whether both columns have categories in many rows, and none of them is in both."""
    if not (isinstance(train, Categories) and isinstance(batch, Categories)):
        return False
    is_filled = max(column.missing.mean() for column in (train, batch)) < 1 - _MOST_OF_A_CLASS
    return bool(is_filled and not train.counts().keys() & batch.counts().keys())


def _on_other_values(name: Hashable, train: Column, batch: Column) -> Finding:
    """Describe a column with no value in common. Rare values show nothing of a file's coding."""
    text = (
        f"Column {name!r} has no value in common between the files. In training it "
        f"{_describe(train)}; in the batch it {_describe(batch)}."
    )
    remedy = f"pass {ignoring([name])} (in Python, drop the column)."
    counts = level_counts(alike(train, batch))
    if sum(count for _, count in counts) < _ROWS_PER_LEVEL * len(counts):
        return ARTEFACT("note", text, f"If it is an identifier, {remedy}")
    severity: Severity = "unreliable" if batch.missing.mean() < _MOSTLY else "warning"
    return ARTEFACT(severity, text, f"Use one coding in both, or {remedy}")


def _change_in_gaps(train: Column, batch: Column, labels: Indices, chance: float) -> float:
    """Return how far the batch's share of gaps lies from any that a mix of the classes has."""
    sizes = np.bincount(labels)
    shares = np.bincount(labels, train.missing)[sizes > 0] / sizes[sizes > 0]
    # A small class may be free of gaps, or full of them, by chance.
    shares = np.append(shares[sizes[sizes > 0] >= _ROWS_PER_LEVEL], train.missing.mean())
    change = max(shares.min() - batch.missing.mean(), batch.missing.mean() - shares.max())
    return float(change) if change >= max(_MOST_OF_A_CLASS, chance) else 0


def _thinned(n_rows: int) -> Indices:
    return sample_rows(n_rows, _MOST_ROWS, np.random.default_rng(0))


def _suspects(train: Table, batch: Table) -> Indices:
    """Return the columns to search. Of very many, those whose bins fill alike are passed over."""
    tables, everything = (train, batch), np.arange(len(train.names))
    if not len(columns := wide_columns(tables, len(everything) * (len(train) + len(batch)))):
        return everything
    cuts, shares = Cuts.fit(tables, columns, np.random.default_rng(0), Threads(1)), []
    for table in tables:
        everyone = sparse.csr_array(np.ones((len(table), 1)))
        counts = [tally(block, everyone)[..., 0] for block in cuts.encode(table, Threads(1))]
        shares.append(np.vstack(counts) / len(table))
    distance = np.abs(shares[0] - shares[1]).sum(axis=1) / 2
    return np.setdiff1d(everything, cuts.columns[distance < _MOST_OF_A_CLASS])


def _find_artefacts(
    train: Table, labels: Indices, batch: Table, encoder: Encoder | None = None
) -> dict[Hashable, Finding]:
    """Return a finding, with the evidence, for each column that separates the two tables."""
    kept = _thinned(len(train))
    known, new, labels = train.take(kept), batch.take(_thinned(len(batch))), labels[kept]
    places = np.arange(len(train.names)) if encoder else _suspects(known, new)
    if not len(places):
        return {}
    if len(places) < len(train.names):
        known, new = (own.select([train.names[at] for at in places]) for own in (known, new))
    encoder = encoder or Encoder.fit(known, new)
    sizes = np.bincount(labels)
    # The Kolmogorov-Smirnov bound on what chance alone gives in one of the columns.
    by_chance = np.log(2 * len(train.names) / _FALSE_ALARMS) * (1 / len(known) + 1 / len(new)) / 2
    needed = max(_SEPARATION, np.sqrt(by_chance))
    found = {}
    for at, coder, old, fresh in zip(places.tolist(), encoder.coders, known, new, strict=False):
        sides = (
            _numeric_side(coder, old, fresh)
            if isinstance(coder, NumberCoder)
            else _unseen_side(old, fresh)
        )
        name, strays = train.names[at], np.bincount(labels, sides[0])
        if _separation(sides) >= needed and (strays <= _MOST_OF_A_CLASS * sizes + 1).all():
            found[name] = ARTEFACT(
                "unreliable",
                f"Column {name!r} alone separates the batch from the training rows. In training "
                f"it {_describe(train.columns[at])}; in the batch it "
                f"{_describe(batch.columns[at])}. Rows will be called novel for it.",
                "If that is an artefact (an id, a timestamp, a changed unit or spelling), correct "
                f"it or pass {ignoring([name])} (in Python, drop the column).",
            )
        elif _share_no_value(old, fresh) and len(new) >= _ROWS_PER_LEVEL:
            found[name] = _on_other_values(name, old, fresh)
        elif (old.missing.any() or fresh.missing.any()) and (
            change := _change_in_gaps(old, fresh, labels, np.sqrt(by_chance))
        ):
            found[name] = ARTEFACT(
                "unreliable" if change > _MOSTLY else "warning",
                f"Column {name!r} is missing in {old.missing.mean():.0%} of the training rows, but "
                f"in {fresh.missing.mean():.0%} of the batch. Rows may be called novel for it.",
                f"If only the way of recording it has changed, pass {ignoring([name])} (in Python, "
                "drop the column).",
            )
        elif pairs := _respelt(old, fresh):
            found[name] = ARTEFACT(
                "warning",
                f"Column {name!r} has {pairs[0][0]!r} in training but {pairs[0][1]!r} in the "
                "batch. They count as different categories, so rows may be called novel for it.",
                "Spell them alike.",
            )
    return found


def _on_padding(shares: dict[Hashable, float]) -> Finding:
    names = sorted(shares, key=lambda name: -shares[name])
    option = ignoring(names) if len(names) <= _MOST_PADDED else "--ignore for each"
    return ARTEFACT(
        "unreliable" if shares[names[0]] >= _MOST_OF_A_CLASS else "warning",
        f"Every row of the batch has zero in {listing(names, _MOST_PADDED)}, though up to "
        f"{shares[names[0]]:.0%} of such rows have a value there in training. Probably these "
        "columns were not measured, and were padded with zeros. Rows will be called novel for it.",
        f"Drop them from both files, or pass {option}. Of cells, just leave them out of the "
        "batch: only the genes that both files have are used.",
    )


def on_columns(inputs: Inputs) -> Iterator[Finding]:
    """Check each column. Artefacts matter only to a method that learns from the batch."""
    training = replace(inputs.training, table=inputs.training.table.as_given())
    batch = inputs.batch.as_given()
    recent = training.take(np.flatnonzero(training.marked))
    found = {}
    if scales := list(find_scales(recent.table, batch)):
        yield from scales
    elif inputs.learns_from_batch:
        found = _find_artefacts(recent.table, recent.labels, batch, inputs.encoder)
    if not scales and (padded := padded_columns(recent.table, recent.labels, batch)):
        found = {name: finding for name, finding in found.items() if name not in padded}
        yield _on_padding(padded)
    if len(names := list(found)) <= _MOST_NOTES:
        yield from found.values()
    else:  # so many columns are no slip of bookkeeping, and drift is left to give the verdict
        names, rest = names[:_EXAMPLES], listing(names[_EXAMPLES:])
        yield from (found[name]._replace(severity="warning") for name in names)
        text = f"These columns also tell the batch from the training rows: {rest}."
        yield ARTEFACT("warning", text, f"With so many, suspect drift. {RELABEL}")
    yield from find_leaks(training.table, training.labels)
    yield from find_odd_categories(training.table, training.labels, batch, skipped=names)
