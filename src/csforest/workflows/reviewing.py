"""A workspace while a person reviews it: what is at hand, and what is worked out meanwhile.

Nothing here waits for a scoring. A page gets the last one, and the background makes the next.
"""

import secrets
import shutil
import tempfile
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from importlib import import_module
from pathlib import Path
from threading import Lock
from typing import IO, Any, NamedTuple

from csforest.errors import InputError
from csforest.io.output.writing import write_table
from csforest.workflows.background import Background, Job
from csforest.workflows.batches import delivered_results, results_of
from csforest.workflows.contents import Contents
from csforest.workflows.uploads import add_upload, name_of_files, save_files
from csforest.workflows.views import View
from csforest.workspace import actions
from csforest.workspace.actions import Action, Entry, Renames
from csforest.workspace.batch import Batch
from csforest.workspace.database import transaction
from csforest.workspace.details import draw_map
from csforest.workspace.labels import GROUP, WAYS
from csforest.workspace.space import Workspace
from csforest.workspace.status import status_of
from csforest.workspace.store import Scoring

ROUND = 10  # labels, after which the batch is scored again while more are given
_KEPT_BATCHES, _KEPT_SCORINGS = 2, 4


class Stamp(NamedTuple):
    """What a workspace's state depends on."""

    action: Action | None  # the last that stands
    scoring: int  # the last


def _rescore(space: Workspace, entry: Entry) -> int:
    space._records.current(entry)
    return entry.id


def _explain(space: Workspace, entry: Entry) -> int:
    space._records.explained(entry)
    return entry.id


def _draw(space: Workspace, entry: Entry) -> int:
    draw_map(space._records.setup, entry)
    return entry.id


def _export(space: Workspace, entry: Entry, path: Path, delivered: bool) -> None:
    batch = Batch(space._records, entry)
    write_table(delivered_results(batch) if delivered else results_of(batch), path)


class Reviewing:
    """What the review app asks of a workspace. Any thread may call it."""

    def __init__(self, space: Workspace) -> None:
        self.space = space
        self._records = space._records
        self.max_error: float = space._records.setup.stored["max_error"]
        self._scratch = Path(tempfile.mkdtemp(prefix="csforest-"))
        self._shown: OrderedDict[int, Scoring] = OrderedDict()  # those that pages may still show
        self._lock = Lock()
        self._one_change = Lock()
        self._contents = lru_cache(_KEPT_BATCHES)(self._read_contents)
        self._status = lru_cache(1)(lambda stamp: status_of(space))
        self.background = Background(space.folder, then=self._after)

    def close(self) -> None:
        """Stop the work in the background. All that the user has done is saved already."""
        self.background.close()
        shutil.rmtree(self._scratch, ignore_errors=True)

    def stamp(self) -> Stamp:
        """Return something that changes whenever the workspace does, whoever changed it."""
        with transaction(self.space.folder) as db:
            scoring = db.execute("SELECT coalesce(max(id), 0) FROM scorings").fetchone()[0]
            return Stamp(actions.last_action(db), scoring)

    def status(self) -> dict[str, Any]:
        """Describe the batches, classes and groups, as `csforest status` does."""
        return self._status(self.stamp())

    def usable_batches(self) -> list[str]:
        """Name those whose sets can be used, as they were last scored. Only they have shares."""
        periods = self._records.state().periods
        return [own.entry.name for own in periods if own.latest.summary["reliable"]]

    def batch(self, number: int | None) -> Batch | None:
        """Return the batch with this id, or else the latest, if there is any."""
        batches = list(self.space)
        if number is None:
            return batches[-1] if batches else None
        for batch in batches:
            if batch._entry.id == number:
                return batch
        raise InputError("That batch has been removed from the workspace. Choose another.")

    def _read_contents(self, entry: Entry) -> Contents:
        return Contents(Batch(self._records, entry))

    def contents(self, batch: Batch) -> Contents:
        """Return a batch's rows."""
        return self._contents(batch._entry)

    def view(self, batch: Batch, scoring: int | None = None, group: int | None = None) -> View:
        """Look at a batch through the `scoring` that a page showed, if that is still at hand.

        Otherwise take the last, or the last that has some `group`.
        """
        records, entry = self._records, batch._entry
        with transaction(self.space.folder) as db:
            actions.require_present(db, entry)
            found = self._shown.get(scoring or 0)
            if found is None or found.entry != entry:
                found = records.scorings.latest(db, entry)
                if group is not None and all(own.number != group for own in found.groups):
                    found = records.scorings.with_group(db, entry, group)
            labels = records.log.of_batch(db, entry)
            renames = Renames.of(db)
        with self._lock:
            self._shown[found.id] = found
            self._shown.move_to_end(found.id)
            if len(self._shown) > _KEPT_SCORINGS:
                self._shown.popitem(last=False)
        return View(self._contents(entry), found, labels, renames, records.dismissed_groups())

    def delivered(self, batch: Batch) -> Scoring:
        """Return the batch's first scoring."""
        with transaction(self.space.folder) as db:
            return self._records.scorings.delivered(db, batch._entry)

    def warm(self, batch: Batch) -> None:
        """Read now what the batch's pages will need."""
        import_module("sklearn.neighbors")  # the table of classes needs it once there are labels
        view = self.view(batch)
        view.contents.with_words("a")
        view.answer(0)
        _ = view.scoring.teaching, view.scoring.answer, self.delivered(batch).opinion
        self.status()

    def _after(self, job: Job) -> None:
        if job.value is not None and (batch := self.batch(job.value)):
            self.warm(batch)

    def n_unknown(self, scoring: Scoring) -> int:
        """Count the changes that a scoring does not know of."""
        with transaction(self.space.folder) as db:
            return actions.changes_since(db, scoring.revision)

    def _ask(self, title: str, function: Callable[..., int], batch: Batch, about: object) -> Job:
        job = Job(title.format(repr(batch.name)), function, (batch._entry,))
        return self.background.ask((function, batch._entry.id, about), job)

    def rescore(self, batch: Batch, after: int = 1) -> Job | None:
        """Have the batch scored again, if so many changes have been made since it last was."""
        scoring = batch._read()[0]
        if self.n_unknown(scoring) < after:
            return None
        # While one runs, another would wait behind it for each label that is given.
        running = self.background.running
        if running and running.function is _rescore and running.arguments == (batch._entry,):
            return running
        return self._ask("Scoring {} again", _rescore, batch, self.stamp())

    def explain(self, batch: Batch, view: View) -> Job | None:
        """Have the rows' reasons worked out, if they are lacking."""
        if view.reasons is not None or not view.scoring.summary["counts"]["novel"]:
            return None
        return self._ask("Finding the reasons in {}", _explain, batch, view.scoring.id)

    def draw(self, batch: Batch, view: View) -> Job | None:
        """Have the batch's map drawn, if it is lacking."""
        if view.contents.places is not None:
            return None
        return self._ask("Drawing the map of {}", _draw, batch, None)

    def try_again(self) -> None:
        """Let the work that has failed be tried again."""
        self.background.forget(lambda job: job.error is not None)

    def add(self, files: Sequence[tuple[str, IO[bytes]]], name: str) -> str:
        """Have some files added as a batch, by default under their own name. Return a job's key."""
        with transaction(self.space.folder) as db:
            actions.check_fresh(db, name, digest="")
        if not name and (own := name_of_files(path for path, _ in files)) not in self.space:
            name = own
        folder = Path(tempfile.mkdtemp(dir=self._scratch))
        try:
            save_files(folder, files)
        except InputError:
            shutil.rmtree(folder, ignore_errors=True)
            raise
        key = secrets.token_hex(8)
        self.background.ask(key, Job("Adding the batch", add_upload, (folder, name or None)))
        return key

    def export(self, batch: Batch, ending: str, delivered: bool) -> Path:
        """Write the batch's results into a file for the caller to delete. This waits for them."""
        path = self._scratch / f"{secrets.token_hex(8)}.{ending}"
        job = Job("Writing the results", _export, (batch._entry, path, delivered))
        self.background.ask(path, job).outcome()
        return path

    @contextmanager
    def changing(self) -> Iterator[list[Action]]:
        """Let one thread make a change. The list then holds its action, if there was one."""
        made: list[Action] = []
        with self._one_change:
            before = self.stamp().action
            yield made
            after = self.stamp().action
        if after and after.id > (before.id if before else 0):
            made.append(after)

    def last_answer(self, batch: Batch) -> Action | None:
        """Return the last action, if it was an answer for one row of this batch."""
        with transaction(self.space.folder) as db:
            last = actions.last_action(db)
            lines = self._records.log.lines_of(db, last.id if last else 0)
        is_one = len(lines) == 1 and lines["batch"][0] == batch._entry.id
        return last if is_one and WAYS[lines["how"][0]] != GROUP else None

    def changes(self) -> list[Action]:
        """List all that was done, the latest first."""
        with transaction(self.space.folder) as db:
            return actions.all_actions(db)[::-1]

    def undo(self, meant: int) -> str:
        """Take back the action that a page showed as the last, and no other."""
        with transaction(self.space.folder, writing=True) as db:
            return actions.undo_last(db, meant)
