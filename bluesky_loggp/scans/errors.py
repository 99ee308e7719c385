"""What can go wrong with a scan file, and the limits of size."""

MAX_BYTES = 50 * 2**20  # of one text file
MAX_WIDTH = 10_000  # columns of one file
MAX_FILES = 20_000
MAX_ROWS = 1_000_000  # in one call
MAX_LINES = 3 * MAX_ROWS  # of one text file, with the empty ones


class ScanError(ValueError):
    """A scan file cannot be read.

    Parameters
    ----------
    where : str
        The file, and the line where there is one.
    cause : str
        What is wrong, and what may mend it.
    """

    def __init__(self, where: str, cause: str) -> None:
        super().__init__(where, cause)

    def __str__(self) -> str:
        return ": ".join(self.args)


class NotAScanError(ScanError):
    """Nothing is broken, but the file holds no points in (Q, E): a picture, a log book, an alignment scan."""


class MultiAnalyserError(NotAScanError):
    """Each count of the file has many points in (Q, E), which only the instrument's own calibration can place."""

    def __init__(self, where: str, cause: str = "it holds multi-analyser data, which are not read") -> None:
        super().__init__(where, cause)


class ScanWarning(UserWarning):
    """Something was left out or assumed."""
