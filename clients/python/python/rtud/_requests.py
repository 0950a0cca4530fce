"""Receiving the requests that an application answers."""

from __future__ import annotations

from ._native import Request
from ._reader import Reader


class Requests(Reader[Request]):
    """The requests that the service leaves to this application, if they still have time. `Image.requests` makes one.

    `for` and `async for` over it wait, and end when it is closed. One thread or task reads at a time; any may close it,
    which lets another application take the requests once a wait under way has ended, within 0.25 s. It carries on by
    itself when the service restarts.
    """

    _ITEMS = "requests"

    def _step(self, seconds: float) -> Request | None:
        native = self._native
        return None if native is None else native.wait(seconds)
