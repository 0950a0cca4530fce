"""Waiting for what the service reports: in a loop, through a descriptor, or in asyncio."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ClassVar, Generic, Protocol, TypeVar

from ._arguments import deadline_after
from ._errors import InvalidError

# A signal normally ends the sleep at once. This bounds the delay when it came just before, or to another thread.
_STEP_SECONDS = 0.25
# Not every event loop takes an infinite delay.
_LONGEST_TIMER_SECONDS = 3600

Item = TypeVar("Item")
Self = TypeVar("Self", bound="Reader[Any]")


class Source(Protocol):
    def wait(self, seconds: float) -> Any: ...
    def fileno(self) -> int: ...


class Reader(Generic[Item]):
    """What the readers of writes and of requests have in common."""

    _ITEMS: ClassVar[str]

    def __init__(self, native: Source) -> None:
        self._native: Source | None = native
        self._descriptor: int | None = None
        self._reading = threading.Lock()
        self._wake: Callable[[], object] | None = None

    def _step(self, seconds: float) -> Item | None:
        raise NotImplementedError

    def wait(self, timeout: float | None = None) -> Item | None:
        """Return the next one, or None after `timeout` seconds or once closed. With 0 it only looks."""
        deadline = deadline_after(timeout, "timeout")
        with self._turn():
            while self._native is not None:
                item = self._step(min(max(deadline - time.monotonic(), 0), _STEP_SECONDS))
                if item is not None or time.monotonic() >= deadline:
                    return item
        return None

    async def wait_async(self, timeout: float | None = None) -> Item | None:
        """Like `wait`, letting other tasks run. Cancelling it loses nothing."""
        import asyncio  # Slow to import on a small board, so only its users pay.

        deadline = deadline_after(timeout, "timeout")
        loop, ready = asyncio.get_running_loop(), asyncio.Event()
        with self._turn():
            # This reference keeps the descriptor open until the loop has forgotten it.
            native = self._native
            if native is None:
                return None
            descriptor = self._descriptor = native.fileno()
            loop.add_reader(descriptor, ready.set)
            self._wake = lambda: loop.call_soon_threadsafe(ready.set)
            try:
                while (item := self._step(0)) is None and self._native is not None:
                    if (left := deadline - time.monotonic()) <= 0:
                        break
                    # Set anew each time, since a loop may run a timer a little early.
                    timer = loop.call_later(min(left, _LONGEST_TIMER_SECONDS), ready.set)
                    try:
                        await ready.wait()
                    finally:
                        timer.cancel()
                    ready.clear()
                return item
            finally:
                self._wake = None
                loop.remove_reader(descriptor)

    def fileno(self) -> int:
        """Return a descriptor for `select` and event loops.

        When it is readable, call `wait(0)`, which now and then gives None.
        """
        native = self._native
        if native is None:
            raise InvalidError(f"the reader of {self._ITEMS} is closed")
        if self._descriptor is None:
            with self._turn():
                self._descriptor = native.fileno()
        return self._descriptor

    def close(self) -> None:
        """Stop reading. A wait under way returns None."""
        self._native = None
        if (wake := self._wake) is not None:
            wake()

    @contextmanager
    def _turn(self) -> Iterator[None]:
        if not self._reading.acquire(blocking=False):
            raise InvalidError(
                f"another thread or task is reading these {self._ITEMS}; give each its own image.{self._ITEMS}()"
            )
        try:
            yield
        finally:
            self._reading.release()

    def __enter__(self: Self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __iter__(self: Self) -> Self:
        return self

    def __next__(self) -> Item:
        if (item := self.wait()) is None:
            raise StopIteration
        return item

    def __aiter__(self: Self) -> Self:
        return self

    async def __anext__(self) -> Item:
        if (item := await self.wait_async()) is None:
            raise StopAsyncIteration
        return item
