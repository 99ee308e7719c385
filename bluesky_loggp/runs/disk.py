"""Notice that a disk is full, and hold some of its room back for that moment."""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path
from typing import IO

_NO_ROOM = re.compile(r"disk is full|No space left|quota exceeded|File too large", re.IGNORECASE)
_LEAST_FREE_BYTES = 2**16
_STEP_BYTES = 2**18


def is_full(folder: Path | None, error: BaseException) -> bool:
    """Whether a write failed for want of room. SQLite often says no more than "disk I/O error".

    Parameters
    ----------
    folder
        Where the write went; None for another computer.
    error
        What the write raised.

    Returns
    -------
    bool
    """
    if _NO_ROOM.search(str(error)):
        return True
    try:
        return folder is not None and shutil.disk_usage(folder).free < _LEAST_FREE_BYTES
    except OSError:
        return False


class Reserve:
    """Room in a file without a name, which the system frees also if the process is killed.

    Parameters
    ----------
    folder
        A folder on the disk.
    """

    def __init__(self, folder: Path) -> None:
        self._file: IO[bytes] | None = None
        with contextlib.suppress(OSError):  # the catalog's next write will say what is wrong
            self._file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115

    def hold(self, size: int) -> None:
        """Hold `size` bytes and a margin, or as much of that as the disk has."""
        with contextlib.suppress(OSError):
            while self._file is not None and self._file.tell() < size + _STEP_BYTES:
                self._file.write(bytes(_STEP_BYTES))

    def release(self) -> None:
        """Give the room back."""
        if self._file is not None:
            self._file.close()
            self._file = None
