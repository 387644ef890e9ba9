"""The workspace: batch after batch, with all labels and groups remembered."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from csforest.analysis import runs
from csforest.conformal.pools import DEFAULT_ALPHA, check_level
from csforest.core.inputs import matched_to, read_training
from csforest.core.partitions import Partitions
from csforest.core.settings import Settings
from csforest.data.annotated import matrix_name
from csforest.data.labels import is_blank, label_array
from csforest.data.training import Training
from csforest.decisions.summary import DEFAULT_MAX_ERROR
from csforest.diagnostics.near_names import on_near_names
from csforest.errors import InputError, suggestion
from csforest.estimators.frozen import FrozenCSForest
from csforest.estimators.predicting import told
from csforest.findings import announce
from csforest.runtime.atomic import PathLike, checked_path
from csforest.runtime.text import as_unicode
from csforest.workspace import actions, history
from csforest.workspace.actions import spelt
from csforest.workspace.batch import Batch
from csforest.workspace.database import FILE, check_database, create_database, transaction
from csforest.workspace.files import new_token, sync_folder
from csforest.workspace.records import Records
from csforest.workspace.settings import Setup, store_settings
from csforest.workspace.tables import read_rows
from csforest.workspace.training import Ledger, training_for


def check_room(folder: Path) -> None:
    """Refuse to make a workspace over anything."""
    if folder.exists() and not (folder.is_dir() and not any(folder.iterdir())):
        what = "is a workspace already" if (folder / FILE).exists() else "exists, and is not empty"
        raise InputError(f"{folder} {what}. Choose another name.")


@contextmanager
def _made_whole(folder: Path) -> Iterator[Path]:
    """Give a folder to fill, whose contents become those of `folder` if the block succeeds."""
    check_room(folder)
    was_there = folder.exists()  # it may be the working folder, which must stay itself
    draft = (folder if was_there else folder.parent) / f".{folder.name[:100]}.{new_token()}.part"
    try:
        draft.mkdir(parents=True)
        yield draft
        if was_there:
            for path in sorted(draft.iterdir(), key=lambda own: own.name == FILE):
                path.rename(folder / path.name)
        else:
            draft.rename(folder)
        sync_folder(folder if was_there else folder.parent)
    except OSError as error:
        raise InputError(
            f"Cannot make the workspace {folder}: {error.strerror or error}. Choose a place that "
            "you may write to and that has room."
        ) from error
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def create_folder(
    folder: Path, training: Training, settings: Settings, encoder: Any, **more: Any
) -> None:
    """Make a workspace, whole or not at all."""
    with _made_whole(folder.absolute()) as draft:
        create_database(draft)
        store_settings(draft, training, settings, encoder, more)


class Workspace:
    """A folder that holds the training rows, every batch since, and all labels and results.

    Make one with `create`, and open it again by its folder. It needs none of your files again, and
    can be moved or copied. Several programs may use it at once. `space[name]` gives a `Batch`, as
    does `space[-1]` for the latest.

    Parameters
    ----------
    folder : str or path
    encoder, estimator : optional
        A workspace holds no code. So if its model had a function as its encoder, or an estimator,
        give the same here.

    Attributes
    ----------
    folder : pathlib.Path

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> from csforest import CSForest, Workspace
    >>> rng, y = np.random.default_rng(0), np.arange(200) % 2
    >>> X, truth = rng.normal(size=(200, 3)) + 8 * np.eye(3)[y], np.arange(150) % 3
    >>> scratch = tempfile.TemporaryDirectory()
    >>> space = Workspace.create(scratch.name, X, y, model=CSForest(300, random_state=0))
    >>> batch = space.add(rng.normal(size=(150, 3)) + 8 * np.eye(3)[truth], name="March")
    >>> rows = batch.to_label(20)
    >>> batch.label(rows, truth[rows])
    >>> batch.result.classes.tolist()
    [0, 1, 2]
    >>> scratch.cleanup()
    """

    def __init__(self, folder: PathLike, *, encoder: Any = None, estimator: Any = None) -> None:
        self.folder = checked_path(folder).absolute()
        check_database(self.folder)
        self._records = Records(Setup.read(self.folder, encoder, estimator))

    @classmethod
    def create(
        cls,
        folder: PathLike,
        X: Any,
        y: Any,
        model: Any = None,
        *,
        groups: Any = None,
        within: Any = None,
        layer: str | None = None,
        use_rep: str | None = None,
        alpha: float = DEFAULT_ALPHA,
        max_error: float = DEFAULT_MAX_ERROR,
    ) -> "Workspace":
        """Make a workspace from labelled rows.

        Parameters
        ----------
        folder : str or path
            It must not exist yet, or be empty.
        X, y, groups, within, layer, use_rep
            As for `CSForest.fit`.
        model : CSForest, optional
            Only its parameters are used, and they hold for every batch.
        alpha : float
            The share of each known class that may be missed.
        max_error : float
            The error at which rows are accepted, in the history and by default.

        Returns
        -------
        Workspace
        """
        from csforest.estimators.csforest import CSForest

        model = CSForest() if model is None else model
        if not isinstance(model, CSForest):
            raise InputError(f"A workspace's model is a CSForest, not {type(model).__name__}.")
        levels = {"alpha": check_level(alpha), "max_error": check_level(max_error, "max_error")}
        check_room(checked_path(folder))
        how = matrix_name(layer, use_rep), model.encoder, model.free_text, within
        training = read_training(X, y, model.random_state, groups, None, *how)
        create_folder(Path(folder), training, model._settings(), model.encoder, **levels)
        is_code = model.encoder is not None and not isinstance(model.encoder, str | Path)
        return cls(folder, encoder=model.encoder if is_code else None, estimator=model.estimator)

    def __len__(self) -> int:
        return len(self.batches)

    def __iter__(self) -> Iterator[Batch]:
        with transaction(self.folder) as db:
            return iter([Batch(self._records, entry) for entry in actions.entries(db)])

    def __contains__(self, name: object) -> bool:
        return name in self.batches

    def __getitem__(self, name: str | int) -> Batch:
        with transaction(self.folder) as db:
            return Batch(self._records, actions.find_entry(db, name))

    def __repr__(self) -> str:
        return f"<Workspace {str(self.folder)!r}>"

    def __bool__(self) -> bool:
        return True

    @property
    def batches(self) -> list[str]:
        """The names of the batches, the oldest first."""
        return [batch.name for batch in iter(self)]

    def add(self, X: Any, name: str | None = None, groups: Any = None) -> Batch:
        """Keep a batch, and score it with all that has been labelled so far.

        Parameters
        ----------
        X, groups
            As for `CSForest.predict_batch`. Rows that the workspace has already are refused.
        name : str, optional
            By default "batch 1", "batch 2" and so on.

        Returns
        -------
        Batch
        """
        return self._add(X, name, groups, None)

    def _add(self, X: Any, name: Any, groups: Any, ids: pd.DataFrame | None) -> Batch:
        if name is not None and not (name := as_unicode(name).strip()):
            raise InputError("A batch's name cannot be blank. Give one such as 2026-03.")
        first = self._records.setup.training
        training = matched_to(first, X, any_cells=True)
        if isinstance(X, str | Path | Partitions):
            raise InputError("Give the batch's rows, not a path: read them first, as with pandas.")
        table = training.schema.read(X, "The workspace", groups)
        if (table.groups is None) != (first.table.groups is None):
            raise InputError(
                "The training rows and each batch must all name their subjects, or none: give the "
                "same column of --subject (groups=) each time."
            )
        ids = pd.DataFrame(index=table.index) if ids is None else ids
        entry, scored = self._records.add(table, ids, name, training.findings)
        told(scored.result)
        return Batch(self._records, entry)

    def remove(self, name: str) -> None:
        """Take a batch out, with its labels. Its files stay, so that `undo` can bring it back.

        Parameters
        ----------
        name : str
        """
        with transaction(self.folder, writing=True) as db:
            entry = actions.find_entry(db, name)
            action = actions.begin_action(db, actions.REMOVE, f"Removed the batch {entry.name!r}")
            db.execute("INSERT INTO removals VALUES (?, ?)", (action, entry.id))

    def _names(self) -> list[Any]:
        with transaction(self.folder) as db:
            return self._records.names(db)

    def rename(self, old: Any, new: Any) -> None:
        """Give a class another name, in all labels so far. If that name is in use, they merge.

        Parameters
        ----------
        old, new : label
        """
        if is_blank(label_array([new]))[0]:
            raise InputError("A class needs a name that is not blank.")
        if old not in (names := self._names()):
            raise InputError(f"There is no class {old!r}.{suggestion(old, names)}")
        if old == new:
            return
        verb = "Merged {!r} into {!r}" if new in names else "Renamed {!r} to {!r}"
        with transaction(self.folder, writing=True) as db:
            action = actions.begin_action(db, actions.RENAME, verb.format(str(old), str(new)))
            db.execute("INSERT INTO renames VALUES (?, ?, ?)", (action, spelt(old), spelt(new)))
        announce(on_near_names([new], [name for name in names if name != old]))

    def undo(self) -> str:
        """Take back the last change that stands, whoever made it. Call it again to go further.

        Returns
        -------
        str
            What that change was.
        """
        with transaction(self.folder, writing=True) as db:
            return actions.undo_last(db)

    def changes(self) -> pd.DataFrame:
        """List all that was done, in order.

        Returns
        -------
        pandas.DataFrame
            The `time` in UTC, the `change` in words, and whether it was `undone`.
        """
        with transaction(self.folder) as db:
            lines = [(own.time, own.text, own.undone) for own in actions.all_actions(db)]
        return pd.DataFrame(lines, columns=["time", "change", "undone"]).astype({"undone": bool})

    def history(self) -> pd.DataFrame:
        """Describe each batch, the oldest first. Nothing is scored again.

        Returns
        -------
        pandas.DataFrame
            As delivered: the `verdict`, whether it was `reliable`, the shares that were `flagged`
            and `accepted`, and `novel_count`. Of the accepted rows, `checked` were labelled later
            as random rows, and `error` is the share of those that were wrong. Then come the shares
            of each class, as `share_<class>`, and of each likely-new group, as `group_<number>`.
        """
        return history.history_table(self._records.state())

    def groups(self) -> pd.DataFrame:
        """Describe each group that was likely new in any batch.

        Returns
        -------
        pandas.DataFrame
            By number: its `name`; the batches in which it was `first_seen` and `last_seen`; its
            `rows` in all, and its `sizes` in each batch since; its `trend`; the `labels` that its
            rows were given; and whether it was `dismissed`.
        """
        return history.groups_table(self._records.state(), self._records.dismissed_groups())

    def classes(self) -> pd.DataFrame:
        """Describe each name, as it stands for the next batch.

        Returns
        -------
        pandas.DataFrame
            Its `labelled` rows, and how many are `calibrating`. Its `threshold` is its "own"; or
            "shared", which covers some classes on average; or "borrowed" from others, with no
            promise; or "none" if it has too few rows to be a class. `labels_needed` estimates how
            many more labels from `to_label` would give it its own. `drifted_in` names the batch
            before which its rows no longer calibrate.
        """
        return history.classes_table(self._records.setup, self._records.state())

    @property
    def promise(self) -> str:
        """What the labels so far promise for the next batch, and how many more would add to it."""
        setup, state = self._records.setup, self._records.state()
        classes = history.classes_table(setup, state)
        return history.promise_in_force(classes, setup.stored["alpha"], state)

    def freeze(self, batch: str | int = -1) -> FrozenCSForest:
        """Return a model that scores rows one by one, with all that has been labelled so far.

        Parameters
        ----------
        batch : str or int
            The reference batch; the latest by default.

        Returns
        -------
        FrozenCSForest
        """
        setup, entry, state = self._records.setup, self[batch]._entry, self._records.state()
        ledger = Ledger.of(setup, state, state.place(entry))
        training, rows = training_for(setup, state, ledger, read_rows(self.folder, entry.token))
        model, own = runs.freeze(training, rows, None, setup.settings)
        announce(own.raised)
        own = replace(own, index=self[batch]._read()[0].ids.index)
        metadata = {"table": setup.stored["table"]} if "table" in setup.stored else {}
        return FrozenCSForest(model, own, metadata, setup.settings.n_jobs)
