"""What can go wrong with a scan file, and the limits of size."""

MAX_BYTES = 50 * 2**20  # of one text file
MAX_FILES = 20_000
MAX_ROWS = 1_000_000  # in one call


class ScanError(ValueError):
    """The message names the file, the line where there is one, and the cause."""

    def __init__(self, where: str, cause: str) -> None:
        super().__init__(where, cause)

    def __str__(self) -> str:
        return ": ".join(self.args)


class NotAScanError(ScanError):
    """Nothing is broken, but the file holds no points in (Q, E): a picture, a log book, an alignment scan."""


class ScanWarning(UserWarning):
    """Something was left out or assumed."""
