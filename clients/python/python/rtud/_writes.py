"""Following the master's writes."""

from __future__ import annotations

import warnings
from collections.abc import Callable

from . import _native
from ._errors import LostWritesWarning
from ._reader import Reader
from ._records import Write


class Writes(Reader[Write]):
    """The master's writes, each once and in order. `Image.writes` makes one.

    `for` and `async for` over it wait, and end when it is closed. One thread or task reads at a time; any may close it.
    The first use of its descriptor, or in asyncio, starts a thread.
    """

    _ITEMS = "writes"

    def __init__(self, native: _native.Writes, on_lost: Callable[[int], object] | None) -> None:
        super().__init__(native)
        self._on_lost = on_lost
        self._lost = 0

    @property
    def lost(self) -> int:
        """How many writes, to any slave, this reader has lost in all."""
        return self._lost

    def _step(self, seconds: float) -> Write | None:
        while (native := self._native) is not None:
            event = native.wait(seconds)
            if not isinstance(event, int):
                return None if event is None else Write(**event)
            self._lost += event
            if self._on_lost is not None:
                self._on_lost(event)
            else:
                behind = f"fell behind the master and lost {event} writes"
                cause = behind if event else "the image was made anew with other values"
                message = f"{cause}; pass on_lost to writes() to handle that"
                warnings.warn(message, LostWritesWarning, stacklevel=3)
            seconds = 0
        return None
