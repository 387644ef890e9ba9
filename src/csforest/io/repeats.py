"""Columns of one name are matched in their order, which fails if the files differ in number."""

from collections.abc import Collection, Sequence

from csforest.errors import InputError
from csforest.findings import notice
from csforest.io.grid import Grid
from csforest.runtime.text import folded


def _places(grid: Grid, name: str) -> list[int]:
    """Return the columns that the file itself gave this name."""
    written = grid.header if len(grid.header) == len(grid.names) else grid.names
    return [at for at, own in enumerate(written) if folded(own) == folded(name)]


def _differ(grid: Grid, places: Sequence[int]) -> bool:
    return not all(grid.columns[at].equals(grid.columns[places[0]]) for at in places)


def unmatched_repeats(
    grids: Sequence[Grid], skipped: Collection[tuple[int, int]]
) -> set[tuple[int, int]]:
    """Return the file and position of each column that cannot be told from its namesakes."""
    found: set[tuple[int, int]] = set()
    for name in dict.fromkeys(name for grid in grids for name in grid.repeated):
        places = [_places(grid, name) for grid in grids]
        own = {(i, at) for i, some in enumerate(places) for at in some}
        counts = list(map(len, places))
        # A file that pandas has saved numbers such columns, as we do.
        is_numbered = all(grid.find(f"{name}.{max(counts) - 1}") is not None for grid in grids)
        if is_numbered or not all(places) or own & set(skipped):
            continue
        most = counts.index(max(counts))
        if _differ(grids[most], places[most]):
            notice(
                f"The files differ in their number of columns named {name!r}, so those cannot be "
                "matched and are left out. To use them, give each a name of its own."
            )
            found |= own
    return found


def check_repeats(grid: Grid, at: int, features: Collection[str]) -> None:
    """Refuse to choose among columns of one name, of which a model has fewer."""
    if (name := grid.names[at]) not in grid.repeated:
        return
    places = _places(grid, name)
    if any(grid.names[own] not in features for own in places) and _differ(grid, places):
        raise InputError(
            f"{grid.source} has more columns named {name!r} than the training file had, so it is "
            "not known which one is meant. Rename or remove the others."
        )
