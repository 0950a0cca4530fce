"""Publish values for a Modbus master to read, and learn what it writes, through the rtud service.

    with rtud.Image.open("default") as image:
        image.set(power=1520.5, voltage=230.1)  # the master sees both or neither
        for write in image.writes():
            print(write.points)

A key is a point's name, "holding:107", "holding:107-109", "file1:0-9", "fifo:200", "@state" or "@diagnostic".
"""

from ._batch import Batch
from ._errors import (
    BadValueError,
    DamagedError,
    Error,
    InUseError,
    InvalidError,
    LostWritesWarning,
    NotFoundError,
    PermissionDeniedError,
    ReadOnlyError,
    SystemCallError,
    UnknownKeyError,
    VersionError,
)
from ._image import Image
from ._native import VERSION as _VERSION
from ._native import Handle, Request
from ._records import Point, Reading, Value, Write
from ._requests import Requests
from ._writes import Writes

__version__ = _VERSION

__all__ = [
    "BadValueError",
    "Batch",
    "DamagedError",
    "Error",
    "Handle",
    "Image",
    "InUseError",
    "InvalidError",
    "LostWritesWarning",
    "NotFoundError",
    "PermissionDeniedError",
    "Point",
    "ReadOnlyError",
    "Reading",
    "Request",
    "Requests",
    "SystemCallError",
    "UnknownKeyError",
    "Value",
    "VersionError",
    "Write",
    "Writes",
]
