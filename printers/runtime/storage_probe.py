"""Asks storage a question for a health check, which must not hang together with the storage."""

import time
from collections.abc import Callable, Hashable
from concurrent.futures import Future, wait
from typing import Generic, NamedTuple, TypeVar

from drivers.storage import object_store
from drivers.storage.base import StorageError
from printers.runtime.threads import pool

T = TypeVar("T")

_WAIT_SECONDS = 0.3
_HUNG_SECONDS = 20


class _Run(NamedTuple):
    subject: Hashable
    answer: Future
    began_at: float


class StorageProbe(Generic[T]):
    """Runs one question at a time, in a thread."""

    def __init__(self, question: Callable[..., T], *, fresh_seconds: float) -> None:
        self.fresh_seconds = fresh_seconds  # How long an answer is given again without asking.
        self._question = question
        self._run: _Run | None = None
        self._finished: _Run | None = None

    def ask(self, *arguments: Hashable) -> T | None:
        """Return the answer. If storage is slow, return the one before, or None if there is none.

        Raise `StorageError` if the question has failed, or has gone unanswered for too long.
        """
        subject, now, run = (object_store(), arguments), time.monotonic(), self._run
        if run and run.answer.done():
            self._finished = run
        is_outdated = run and (run.subject != subject or now - run.began_at > self.fresh_seconds)
        if not run or (is_outdated and run.answer.done()):
            run = self._run = _Run(subject, pool("probing").submit(self._question, *arguments), now)
        if wait([run.answer], _WAIT_SECONDS).done:
            self._finished = run
        elif now - run.began_at > _HUNG_SECONDS:
            raise StorageError(f"Storage in {object_store().description} does not answer.")
        last = self._finished
        return last.answer.result() if last and last.subject == subject else None
