"""Do a workspace's slow work in another process, so that labelling can go on meanwhile.

A thread would compete with the pages for Python's lock, and could not be stopped. A process may be
killed at any point, which leaves the workspace as it was.
"""

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass, field
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from csforest.errors import InputError
from csforest.findings import Finding, listening
from csforest.runtime.progress import followed
from csforest.workspace.space import Workspace

_PROGRESS, _DONE, _FAILED = range(3)
_NICENESS = 10
_REMEMBERED = 200  # jobs that have ended


@dataclass(eq=False)
class Job:
    """One call of `function(workspace, *arguments)`, and how far it has come."""

    title: str
    function: Callable[..., Any]
    arguments: tuple[Any, ...] = ()
    stage: str = ""
    share: float | None = None  # of the stage
    value: Any = None
    findings: list[Finding] = field(default_factory=list)
    error: str | None = None
    ended: threading.Event = field(default_factory=threading.Event)

    def outcome(self) -> Any:
        """Wait for the function's value."""
        self.ended.wait()
        if self.error:
            raise InputError(self.error)
        return self.value


def _in_words(error: Exception) -> str:
    if isinstance(error, InputError | OSError):
        return str(error)
    if isinstance(error, MemoryError):
        return "The computer ran out of memory. Close other programs, or use a smaller batch."
    return f"csforest failed with {error!r}. Nothing was lost. Please report this."


def _serve(folder: Path, pipe: Connection) -> None:
    """Run the jobs that come through the pipe, until its other end is closed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the parent, which ends this
    if hasattr(os, "nice"):
        os.nice(_NICENESS)
    sending = threading.Lock()

    def send(*message: Any) -> None:
        with sending:
            pipe.send(message)

    space = None
    with suppress(EOFError, ConnectionError):
        while True:
            function, arguments = pipe.recv()
            findings: list[Finding] = []
            try:
                space = space or Workspace(folder)
                with listening(findings.append), followed(lambda *step: send(_PROGRESS, *step)):
                    value = function(space, *arguments)
            except Exception as error:
                send(_FAILED, _in_words(error))
            else:
                send(_DONE, value, findings)


def _shield_from_ctrl_c() -> None:
    """Block it in this thread, and so in a process that the thread starts, while that imports."""
    if hasattr(signal, "pthread_sigmask"):
        resource_tracker.ensure_running()  # starting that would lift the block
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])


class Background:
    """Runs jobs one after another. `then` is called with each that has succeeded."""

    def __init__(self, folder: Path, then: Callable[[Job], None]) -> None:
        self._folder = folder
        self._then = then
        self._jobs: dict[Hashable, Job] = {}
        self._waiting: deque[Job] = deque()  # the first is running
        self._changed = threading.Condition()
        self._worker: tuple[Any, Any] | None = None  # the process, and the pipe to it
        self._is_closed = False
        self.n_ended = 0
        threading.Thread(target=self._work, daemon=True).start()

    def ask(self, key: Hashable, job: Job) -> Job:
        """Queue a job, unless one with this key has been asked for. Return the one that counts."""
        with self._changed:
            if self._is_closed:
                raise InputError("csforest is stopping. Start it again.")
            if key not in self._jobs:
                self._jobs[key] = job
                self._waiting.append(job)
                self._changed.notify()
            return self._jobs[key]

    def job(self, key: Hashable) -> Job | None:
        """Return the job with this key, if it is remembered."""
        return self._jobs.get(key)

    @property
    def running(self) -> Job | None:
        """The job that is being done."""
        with self._changed:
            return self._waiting[0] if self._waiting else None

    def forget(self, is_spent: Callable[[Job], bool]) -> None:
        """Let some jobs that have ended be asked for again."""
        with self._changed:
            self._jobs = {
                key: job
                for key, job in self._jobs.items()
                if not (job.ended.is_set() and is_spent(job))
            }

    def _pipe(self) -> Any:
        with self._changed:
            if self._is_closed:
                raise EOFError
            if self._worker is None or not self._worker[0].is_alive():
                context = multiprocessing.get_context("spawn")
                ours, theirs = context.Pipe()
                # It is no daemon, since joblib would then allow it only one thread.
                process = context.Process(target=_serve, args=(self._folder, theirs))
                _shield_from_ctrl_c()
                process.start()
                theirs.close()
                self._worker = process, ours
            return self._worker[1]

    def _run(self, job: Job) -> None:
        try:
            pipe = self._pipe()
            pipe.send((job.function, job.arguments))
            while (message := pipe.recv())[0] == _PROGRESS:
                _, job.stage, job.share = message
        except (EOFError, OSError):
            self._stop_worker()
            job.error = "The work was stopped, perhaps for lack of memory. Nothing was lost."
            return
        if message[0] == _FAILED:
            job.error = message[1]
            return
        _, job.value, job.findings = message
        with suppress(InputError):  # whoever reads that next will be told
            self._then(job)

    def _work(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or self._is_closed)
                if not self._waiting:
                    return
                job = self._waiting[0]
            try:
                self._run(job)
            except Exception as error:
                job.error = _in_words(error)
            with self._changed:
                self._waiting.popleft()
                self.n_ended += 1
                job.ended.set()
                oldest = list(self._jobs.values())[:-_REMEMBERED]
            self.forget(oldest.__contains__)

    def _stop_worker(self) -> None:
        with self._changed:
            worker, self._worker = self._worker, None
        if worker:
            worker[0].kill()
            worker[0].join()

    def close(self) -> None:
        """Stop at once. Jobs that have not ended fail."""
        with self._changed:
            self._is_closed = True
            self._changed.notify()
        self._stop_worker()
