"""What the app's forms do. Each function makes one change, and may name the page to go on to."""

from collections.abc import Callable
from typing import Any, NamedTuple

from csforest.errors import InputError
from csforest.runtime.arrays import Indices
from csforest.web.review.asked import Asked
from csforest.workflows.answering import as_shown, class_offered, name_typed, rename_typed
from csforest.workspace.labels import JUNK
from csforest.workspace.training import spreads_in


class Outcome(NamedTuple):
    """What follows a change."""

    address: str | None = None  # None stays on the page
    words: str = ""  # beside those that the history has for the change


def _name(asked: Asked) -> Any:
    space = asked.session.space
    if offered := asked.text("offered"):
        return class_offered(space, offered)
    return name_typed(space, asked.text("typed"))


def _on_replacing(asked: Asked) -> str:
    """Say if the row has a label that the page did not know of."""
    own = asked.batch._read()[1]
    if asked.text("is_correction") or asked.row not in own.answered:
        return ""
    was = own.table["label"][asked.row]
    before = "junk" if was == JUNK else repr(str(asked.batch.labels.iloc[asked.row]))
    return f"That replaced {before}, which another tab or program had given it."


def label(asked: Asked) -> Outcome:
    """Give one row its class."""
    words = _on_replacing(asked)
    asked.batch.label(asked.row, [_name(asked)])
    if number := spreads_in(
        asked.batch._read()[1], asked.session.delivered(asked.batch), asked.row
    ):
        words += f" It also stands for the rows around it in group {number}."
    return Outcome(words=words.strip())


def junk(asked: Asked) -> Outcome:
    """Mark one row as of no class."""
    words = _on_replacing(asked)
    asked.batch.dismiss(asked.row)
    return Outcome(words=words)


def skip(asked: Asked) -> Outcome:
    """Leave one row for later."""
    asked.batch.skip(asked.row)
    return Outcome()


def clear(asked: Asked) -> Outcome:
    """Take one row's label away."""
    asked.batch.label(asked.row, [None])
    return Outcome()


def strike(asked: Asked) -> Outcome:
    """Strike a row out of its group, or put it back."""
    asked.batch.strike(asked.row, bool(asked.text("out")))
    return Outcome()


def _members(asked: Asked) -> tuple[int, Indices]:
    number = asked.number("group")
    view = asked.view(number)
    members = as_shown(view.members(number), asked.text("digest"))
    if not view.numbers[members].any():
        raise InputError("All rows of this group are struck out. Put some back first.")
    return number, members


def name_group(asked: Asked) -> Outcome:
    """Give a group a new name, or that of a class."""
    asked.batch._name_members(*_members(asked), _name(asked))
    return Outcome(asked.address("/groups"))


def dismiss_group(asked: Asked) -> Outcome:
    """Mark a group as junk."""
    asked.batch._dismiss_members(*_members(asked))
    return Outcome(asked.address("/groups"))


def name_rows(asked: Asked) -> Outcome:
    """Give one name to the rows of a search, or of a region of the map."""
    rows = as_shown(asked.view().find(asked.search), asked.text("digest"))
    asked.batch.name_rows(rows, _name(asked))
    return Outcome()


def rename(asked: Asked) -> Outcome:
    """Rename a class, or merge it into another."""
    space = asked.session.space
    rename_typed(space, class_offered(space, asked.text("old")), asked.text("typed"))
    return Outcome()


def undo(asked: Asked) -> Outcome:
    """Take back the change that the page showed as the last."""
    words = f"Took back: {asked.session.undo(asked.number('action'))}."
    # The batch of the page may be what was taken back.
    is_there = asked.optional("batch") in [own._entry.id for own in asked.session.space]
    return Outcome(None if is_there else "/classes", words)


def rescore(asked: Asked) -> Outcome:
    """Score the batch again now, and try once more whatever has failed."""
    asked.session.try_again()
    asked.session.rescore(asked.batch)
    return Outcome()


CHANGES: dict[str, Callable[[Asked], Outcome]] = {
    f"/do/{change.__name__}": change
    for change in (
        *(label, junk, skip, clear, strike),
        *(name_group, dismiss_group, name_rows, rename, undo, rescore),
    )
}
