"""Gather all that `csforest status` shows, for the terminal, for scripts and for the page."""

from typing import Any

from csforest.workspace import history
from csforest.workspace.space import Workspace


def status_of(space: Workspace) -> dict[str, Any]:
    """Describe the batches, classes and groups. Nothing is scored again."""
    records = space._records
    stored = records.setup.stored
    state = records.state()
    classes = history.classes_table(records.setup, state)
    groups = history.groups_table(state, records.dismissed_groups())
    latest = None
    if state.periods:
        period = state.periods[-1]
        shown = "verdict", "reliable", "findings", "counts", "accepted", "novel_count"
        latest = {"batch": period.entry.name} | {
            name: period.latest.summary[name] for name in shown
        }
        latest["knows_all_labels"] = period.latest.revision == state.revision
    return {
        "alpha": stored["alpha"],
        "max_error": stored["max_error"],
        "promise": history.promise_in_force(classes, stored["alpha"], state),
        "latest": latest,
        "batches": history.batch_lines(state),
        "classes": classes.reset_index().to_dict("records"),
        "groups": groups.reset_index().to_dict("records"),
    }
