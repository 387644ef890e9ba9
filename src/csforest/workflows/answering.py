"""Record what a person says in the review app. A page may be older than the workspace."""

from typing import Any

from csforest.errors import InputError
from csforest.runtime.arrays import Indices
from csforest.workflows.labelling import name_meant
from csforest.workflows.views import digest_of_rows
from csforest.workspace.actions import spelt
from csforest.workspace.space import Workspace

_LONGEST_NAME = 200  # characters


def class_offered(space: Workspace, text: str) -> Any:
    """Return the class that a page offered, spelt as the database does."""
    for name in space._names():
        if spelt(name) == text:
            return name
    raise InputError("That class has been renamed or taken back meanwhile. Choose again.")


def name_typed(space: Workspace, typed: str, exact: bool = False) -> Any:
    """Return the label that a typed name stands for. If `exact`, its case counts."""
    if not typed.strip():
        raise InputError("Type a name first.")
    if len(typed) > _LONGEST_NAME:
        raise InputError(f"A name may have {_LONGEST_NAME} characters at most. Shorten it.")
    return name_meant(space, typed, exact)


def as_shown(rows: Indices, digest: str) -> Indices:
    """Return the rows that a change is for, if they are those that the page showed."""
    if digest_of_rows(rows) != digest:
        raise InputError(
            "Nothing was changed, because these are other rows than the page showed: the batch has "
            "been labelled or scored again meanwhile. Look at them once more."
        )
    return rows


def rename_typed(space: Workspace, old: Any, typed: str) -> None:
    """Rename a class, or merge it into the one that has the typed name."""
    if (new := name_typed(space, typed, exact=True)) == old:
        raise InputError(f"The class is called {new!r} already.")
    space.rename(old, new)
