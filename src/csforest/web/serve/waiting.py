"""Let requests wait for the one thread that scores. Those that waited together go together."""

import asyncio
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

from starlette.requests import ClientDisconnect, Request

from csforest.workflows.service import Lines, Service

_BYTES_TOGETHER = 1_000_000  # of bodies; more rows at once would be no faster


class _Waiting(NamedTuple):
    request: Request
    body: bytes
    answer: "asyncio.Future[Lines | Exception]"


class Queue:
    """No request is held back for others: it waits only while the thread is busy."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._thread = ThreadPoolExecutor(1)
        self._waiting: deque[_Waiting] = deque()
        self._working: asyncio.Task[None] | None = None

    async def answer(self, request: Request, body: bytes) -> Lines | Exception:
        """Return the answer for each row of a request, or else its error."""
        own = _Waiting(request, body, asyncio.get_running_loop().create_future())
        self._waiting.append(own)
        self._working = self._working or asyncio.create_task(self._work())
        return await asyncio.shield(own.answer)

    async def _next(self, have_waited: bool) -> list[_Waiting]:
        taken: list[_Waiting] = []
        while self._waiting and sum(len(own.body) for own in taken) < _BYTES_TOGETHER:
            own = self._waiting.popleft()
            # Clients that give up must not leave a queue of work behind.
            if have_waited and await own.request.is_disconnected():
                own.answer.set_result(ClientDisconnect())
            else:
                taken.append(own)
        return taken

    async def _work(self) -> None:
        loop = asyncio.get_running_loop()
        have_waited = False
        while self._waiting:
            taken = await self._next(have_waited)
            bodies = [own.body for own in taken]
            try:
                answers: Any = await loop.run_in_executor(
                    self._thread, self._service.answer, bodies
                )
            except Exception as error:
                answers = [error] * len(taken)
            for own, answer in zip(taken, answers, strict=True):
                own.answer.set_result(answer)
            have_waited = True
        self._working = None
