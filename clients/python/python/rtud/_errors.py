"""The package's exceptions. Each is also the built-in exception that fits, where one does."""


class Error(Exception):
    """The base of them all. The message names the cause and, where there is one, the fix."""


class NotFoundError(Error, FileNotFoundError):
    """No service has created an image of this name."""


class PermissionDeniedError(Error, PermissionError):
    """This user may not open the image in this way."""


class VersionError(Error):
    """The image has a format version that this package does not read."""


class DamagedError(Error):
    """Something overwrote or truncated the image, and the service has not rebuilt it yet."""


class UnknownKeyError(Error, KeyError):
    """No such slave, point or address."""

    def __str__(self) -> str:
        # KeyError would put the message in quotes, taking it for the key.
        return Exception.__str__(self)


class BadValueError(Error, ValueError):
    """The value has the wrong type or does not fit."""


class ReadOnlyError(Error):
    """The image was opened read-only."""


class InvalidError(Error, ValueError):
    """An argument is malformed or over a limit, or the object is closed."""


class InUseError(Error):
    """Another application answers these requests."""


class SystemCallError(Error, OSError):
    """The operating system refused for another reason."""


class LostWritesWarning(RuntimeWarning):
    """A reader with no `on_lost` has missed changes: it fell too far behind, or the image was made anew."""
