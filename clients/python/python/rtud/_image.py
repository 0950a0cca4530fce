"""Opening an image, and the calls on it."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, overload

from . import _native
from ._arguments import checked_key, deadline_after, pairs
from ._batch import Batch
from ._errors import DamagedError, InvalidError, NotFoundError
from ._records import Point, Reading, Value
from ._requests import Requests
from ._writes import Writes

_RETRY_SECONDS = 0.02


class Image:
    """A service's values; `Image.open` gives one.

    It may be used from any thread, and carries on by itself when the service restarts or replaces the image.
    """

    def __init__(self, native: _native.Image, name: str) -> None:
        self._native: _native.Image | None = native
        self._name = name

    @classmethod
    def open(
        cls, name: str = "default", *, wait: float | None = 0, read_only: bool = False, slave: int | None = None
    ) -> Image:
        """Open the image called `name`.

        `wait` is how many seconds to wait for a service that has not started; None waits for ever. `slave` picks one
        of several, which a point whose name only one slave has does not need.
        """
        deadline = deadline_after(wait, "wait")
        while (image := cls._try_open(name, read_only, slave, deadline)) is None:
            time.sleep(_RETRY_SECONDS)
        return image

    @classmethod
    async def open_async(
        cls, name: str = "default", *, wait: float | None = 0, read_only: bool = False, slave: int | None = None
    ) -> Image:
        """Like `open`, letting other tasks run while it waits."""
        import asyncio  # Slow to import on a small board, so only its users pay.

        deadline = deadline_after(wait, "wait")
        while (image := cls._try_open(name, read_only, slave, deadline)) is None:
            await asyncio.sleep(_RETRY_SECONDS)
        return image

    @classmethod
    def _try_open(cls, name: str, read_only: bool, slave: int | None, deadline: float) -> Image | None:
        try:
            return cls(_native.Image(name, read_only, slave), name)
        except (NotFoundError, DamagedError):
            if time.monotonic() >= deadline:
                raise
            return None

    def _use(self) -> _native.Image:
        native = self._native
        if native is None:
            raise InvalidError(f'the image "{self._name}" is closed')
        return native

    def close(self) -> None:
        """Let go of the image. Handles, batches and readers of writes that were made from it stay usable."""
        self._native = None

    def __enter__(self) -> Image:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f'<rtud.Image "{self._name}"{", closed" if self._native is None else ""}>'

    def slave(self, slave: int) -> Image:
        """Return the same image, with keys looked up in this slave."""
        return type(self)(self._use().slave(slave), self._name)

    def get(self, key: str) -> Any:
        """Return one value: by the key's type a bool, int, float, str or list of ints."""
        return self.get_all(key)[0]

    def get_all(self, *keys: str) -> list[Any]:
        """Return several values, all from one moment."""
        return [value for value, _, _ in self._use().readings([checked_key(key) for key in keys])]

    def readings(self, *keys: str) -> list[Reading]:
        """Return several values with their ages, all from one moment."""
        return [Reading(*fields) for fields in self._use().readings([checked_key(key) for key in keys])]

    @overload
    def set(self, key: str, value: Value, /, **named: Value) -> None: ...
    @overload
    def set(self, values: Mapping[str, Value], /, **named: Value) -> None: ...
    @overload
    def set(self, /, **named: Value) -> None: ...
    def set(self, /, *positional: object, **named: Value) -> None:
        """Publish values in one update: `set("power", 1.5)`, `set(power=1.5, voltage=230)` or `set(mapping)`.

        If one does not fit, none is published.
        """
        self._use().commit([(None, key, value) for key, value in pairs(positional, named)])

    def batch(self) -> Batch:
        """Start an update that is filled in steps, or spans several slaves."""
        return Batch(self._use())

    def handle(self, key: str) -> _native.Handle:
        """Look `key` up once, for fast reads and writes."""
        return self._use().handle(checked_key(key))

    def read(self, table: str, address: int, count: int) -> list[int]:
        """Return raw entries of "coil", "discrete", "input", "holding" or a file such as "file1"."""
        return self._use().read(table, address, count)

    def write(self, table: str, address: int, entries: Sequence[int]) -> None:
        """Set raw entries, without regard to the limits of the points there, and refresh those points."""
        self._use().write(table, address, entries)

    def writes(self, *, on_lost: Callable[[int], object] | None = None) -> Writes:
        """Follow the master's writes from now on: to the picked slave, or to all if none is picked.

        A reader that falls more than 512 writes behind loses the oldest. Where they are missing, `on_lost` is called
        with their number; without it there is a `LostWritesWarning`. The same happens when the image is made anew
        from initial and saved values, and the number may then be 0.
        """
        return Writes(self._use().writes(), on_lost)

    def requests(self, *, writes: bool = False, functions: Iterable[int] | None = None) -> Requests:
        """Take the requests that the service leaves to an application: for the picked slave, or for all.

        With `writes`, for the points with `ask`, or with the codes of `functions`, it takes only those. It raises
        `InUseError` if another application has any of them. If no service is running, a later wait raises that.
        """
        return Requests(self._use().requests(writes, None if functions is None else list(functions)))

    def slaves(self) -> list[int]:
        """Return the ids of all the image's slaves, ascending."""
        return self._use().slaves()

    def points(self) -> list[Point]:
        """Return the points of the picked slave, or of all if none is picked, by slave, table and address."""
        return [Point(**fields) for fields in self._use().points()]

    def service_is_alive(self) -> bool:
        """Return whether a service process owns the image. Values can be read and set either way."""
        return self._use().service_is_alive()

    def since_last_request(self) -> float | None:
        """Return the seconds since the master last addressed the picked slave, or any; None if it never has."""
        return self._use().since_last_request()
