"""Answer requests with a frozen model. A row's answer depends on that row alone."""

import io
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from csforest.data.kinds import Images, Texts
from csforest.decisions.accepting import Decisions, decide
from csforest.decisions.promise import decision_promise
from csforest.diagnostics.result import class_names
from csforest.errors import InputError, extra_module
from csforest.estimators.frozen import FrozenCSForest
from csforest.findings import Finding, listening
from csforest.prediction import Prediction
from csforest.storage.schema import plain
from csforest.workflows.keeping import Keeper
from csforest.workflows.requests import Field, RowReader, parsed

_WARM_UP = 1, 8, 100, 300  # rows: each number takes other kernels


class Request(NamedTuple):
    """The rows of one request, which have been read and are sound."""

    records: list[dict[Any, Any]]
    ids: list[dict[str, Any]]
    explain: bool


Lines = list[dict[str, Any]]  # the answer for each row


def example_value(field: Field, at: int = 0) -> Any:
    """Make up a value of a column. Those for different `at` differ, where that is possible."""
    if not isinstance(field.kind, str):
        return field.kind[at % len(field.kind)] if field.kind else None
    if field.kind == Images.kind:
        image = extra_module("PIL.Image", "images").new("RGB", (8, 8), (at % 2 * 255, 0, 0))
        image.save(buffer := io.BytesIO(), "PNG")
        return buffer.getvalue()
    examples = {"number": at, "boolean": bool(at % 2), "time": "2024-01-31", "name": f"name {at}"}
    return f"A few words, number {at % 8}" if field.kind == Texts.kind else examples.get(field.kind)


class Service:
    """One model at one alpha and error. Only one thread may call it at a time."""

    def __init__(
        self,
        frozen: FrozenCSForest,
        alpha: float,
        max_error: float,
        ids: Sequence[str],
        tell: Callable[[Finding], None],
    ) -> None:
        """Score made-up rows, so that the first request finds all loaded and compiled.

        `tell` is given the first finding of each kind.
        """
        self._tell = tell
        self._told: set[tuple[str, str]] = set()
        self.frozen = frozen
        self.alpha = alpha
        self.reader = RowReader(frozen, ids)
        self.keeper: Keeper | None = None
        self.watch = frozen.watch()
        self.alarm: Finding | None = None
        self.class_names = class_names(frozen.classes_)
        self.labels = [_as_json(label) for label in frozen.classes_.tolist()]
        vectorizer = frozen._model.schema.vectorizer
        for embedder in vectorizer.embedders.values() if vectorizer else ():
            embedder.keep_nothing()  # rows seldom come twice, and a cache would grow for ever
        with listening(lambda _: None):
            for n_rows in _WARM_UP:
                rows = [self.example(at) for at in range(n_rows)]
                records = self.reader.read(rows)
                result = self._scored(records)
                frozen._reasons(self.reader.for_model(records), result)
        # The mix of rows in a request is no sample, so only the model's own findings count.
        self.findings = list(frozen._model.findings)
        self._decisions: Decisions = decide(result, result._guesses, self.findings, max_error)
        self._tell_once(self.findings)
        self.promises = {
            "sets": self._scored([]).promise,
            "decisions": decision_promise(self._decisions, result, self.findings, is_whole=False),
        }

    def example(self, at: int = 0) -> dict[str, Any]:
        """Make up a row."""
        return {field.key: example_value(field, at) for field in self.reader.fields}

    def _scored(self, records: list[dict[Any, Any]]) -> Prediction:
        subject = self.reader.how.group
        groups = [own[subject] for own in records] if records and subject in records[0] else None
        return self.frozen._prediction(self.reader.for_model(records), self.alpha, groups)

    def _lines(self, result: Prediction) -> Lines:
        decisions = self._decisions.of_further_rows(result, result._guesses)
        columns = (
            result.status,
            result.sets,
            result.defined_p_values.tolist(),
            result._guesses.classes.tolist(),
            decisions.confidence.tolist(),
            decisions.accepted.tolist(),
        )
        return [
            {
                "status": status,
                "labels": [self.labels[k] for k in np.flatnonzero(in_set)],
                "p_values": dict(zip(self.class_names, p_values, strict=True)),
                "best_guess": self.labels[guess],
                "confidence": confidence,
                "accepted": accepted,
            }
            for status, in_set, p_values, guess, confidence, accepted in zip(*columns, strict=True)
        ]

    def _tell_once(self, findings: Iterable[Finding]) -> None:
        for found in findings:
            if found[:2] not in self._told:
                self._told.add(found[:2])
                self._tell(found)

    def _read(self, body: bytes) -> Request | InputError:
        try:
            content = parsed(body)
            records = self.reader.read(content["rows"])
        except InputError as error:
            return _bare(error)
        ids = list(map(self.reader.ids_of, content["rows"]))
        return Request(records, ids, content.get("explain", False))

    def _together(self, requests: Sequence[Request]) -> list[Lines]:
        records = [record for own in requests for record in own.records]
        ids = [row for own in requests for row in own.ids]
        with listening(lambda _: None):  # the result has them all
            result = self._scored(records)
            lines = self._lines(result)
            if requests[0].explain:
                reasons = self.frozen._reasons(self.reader.for_model(records), result)
                for line, reason in zip(lines, reasons, strict=True):
                    line["reason"] = reason or None
            self.alarm = self.alarm or self.watch.update(result)
        self._tell_once([*result.raised, *filter(None, [self.alarm])])
        for line, own in zip(lines, ids, strict=True):
            line |= {"id": own} if own else {}
        if self.keeper:
            self.keeper.add(records, ids)
        remaining = iter(lines)
        return [list(islice(remaining, len(own.records))) for own in requests]

    def _or_apart(self, requests: Sequence[Request]) -> Sequence[Lines | InputError]:
        """Let no request be refused for another's rows."""
        try:
            return self._together(requests)
        except InputError as error:
            if len(requests) == 1:
                return [_bare(error)]
        return [self._or_apart([own])[0] for own in requests]

    def answer(self, bodies: Sequence[bytes]) -> list[Lines | InputError]:
        """Answer some requests. Their rows are scored together, which takes less time for each.

        If any row of a request is bad, it gets an error, and none of its rows is counted or kept.
        """
        answers: list[Lines | InputError] = []
        alike: dict[tuple[bool, bool], dict[int, Request]] = defaultdict(dict)
        for at, request in enumerate(map(self._read, bodies)):
            answers.append(request if isinstance(request, InputError) else [])
            if isinstance(request, Request) and request.records:
                alike[request.explain, self.reader.how.group in request.records[0]][at] = request
        for requests in alike.values():
            for at, answer in zip(requests, self._or_apart(list(requests.values())), strict=True):
                answers[at] = answer
        return answers


def _bare(error: InputError) -> InputError:
    """Let an error be an answer. Its tracebacks would hold on to all the requests, in a cycle."""
    error.__cause__ = error.__context__ = None
    return error.with_traceback(None)


def _as_json(label: Any) -> Any:
    own = plain(label)
    return own if isinstance(own, str | int | float) else str(label)
