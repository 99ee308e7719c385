"""The files of a catalog: making them, following them when the folder moves, and upgrading them."""

import asyncio
import os
import shutil
import sqlite3
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

from . import disk

INDEX = "catalog.db"
TABLES = "tables.db"
ARRAYS = "arrays"
_URL_CHARACTERS = "?#%"  # Tiled reads the folder's path as a URL


def check_path(folder: Path) -> None:
    """Refuse a path that cannot be a catalog's."""
    if any(character in str(folder) for character in _URL_CHARACTERS):
        raise ValueError(f"the path of a catalog cannot hold any of {_URL_CHARACTERS}, and {folder} does")
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"a catalog is a folder, and {folder} is a file")


def is_writable(folder: Path) -> bool:
    """Whether this process may change the folder and those of its databases that exist."""
    return all(os.access(path, os.W_OK) for path in (folder, folder / INDEX, folder / TABLES) if path.exists())


def prepare(folder: Path) -> None:
    """Make a folder into a catalog that the installed Tiled opens.

    Parameters
    ----------
    folder
        It may be absent or empty, or hold a catalog that was moved there or that an older Tiled wrote.
    """
    try:
        (folder / ARRAYS).mkdir(parents=True, exist_ok=True)
        if not (folder / INDEX).exists():
            _create(folder)
        _upgrade(folder)
        _follow_move(folder)
        for name in (INDEX, TABLES):
            # With a write-ahead log, someone who reads the catalog cannot lock out the run that writes it.
            with closing(_connect(folder / name)) as database:
                database.execute("PRAGMA journal_mode=WAL")
    except Exception as error:
        if disk.is_full(folder, error):
            raise OSError(f"the catalog in {folder} cannot be opened: the disk is full. Make room on it") from error
        if isinstance(error, sqlite3.DatabaseError):
            raise OSError(f"{folder} does not hold a catalog that can be opened: {error}") from error
        raise


def _connect(path: Path) -> sqlite3.Connection:
    return sqlite3.connect(path, timeout=30)


def _url(database: Path) -> str:
    return f"sqlite+aiosqlite:///{database}"


def _create(folder: Path) -> None:
    # Made aside, so that an interruption leaves no half-made catalog; on a thread, since a notebook's has a loop.
    with tempfile.TemporaryDirectory(dir=folder) as scratch, ThreadPoolExecutor(1) as thread:
        thread.submit(_initialise, Path(scratch) / INDEX).result()
        if not (folder / INDEX).exists():
            (Path(scratch) / INDEX).rename(folder / INDEX)


def _initialise(database: Path) -> None:
    """As `tiled catalog init`, without the seconds that a new process spends on imports."""
    from sqlalchemy.ext.asyncio import create_async_engine
    from tiled.alembic_utils import stamp_head
    from tiled.catalog.alembic_constants import ALEMBIC_DIR, ALEMBIC_INI_TEMPLATE_PATH
    from tiled.catalog.core import initialize_database

    async def make_tables() -> None:
        engine = create_async_engine(_url(database))
        try:
            await initialize_database(engine)
        finally:
            await engine.dispose()

    asyncio.run(make_tables())
    stamp_head(ALEMBIC_INI_TEMPLATE_PATH, ALEMBIC_DIR, _url(database))


def _upgrade(folder: Path) -> None:
    from tiled.catalog.core import ALL_REVISIONS, REQUIRED_REVISION

    with closing(_connect(folder / INDEX)) as database:
        (revision,) = database.execute("SELECT version_num FROM alembic_version").fetchone()
        if revision == REQUIRED_REVISION:
            return
        if revision not in ALL_REVISIONS:
            raise OSError(f"{folder} was written by a newer Tiled than this one. Upgrade tiled")
        backup = folder / f"{INDEX}.before-upgrade-{revision}"
        if not backup.exists():
            with closing(_connect(backup)) as copy:
                database.backup(copy)
    command = [sys.executable, "-m", "tiled", "catalog", "upgrade-database", _url(folder / INDEX)]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    if result.returncode:
        raise OSError(f"Tiled could not upgrade {folder / INDEX}; {backup} is a copy:\n{result.stderr[-2000:]}")


def _follow_move(folder: Path) -> None:
    """Tiled stores absolute paths, so a folder that was moved or copied would point at its old place."""
    with closing(_connect(folder / INDEX)) as database, database:
        found = database.execute("SELECT data_uri FROM assets WHERE data_uri LIKE 'sqlite:%'").fetchone()
        if found is None:
            return
        (stored_uri,) = found
        if stored_uri == _tables_uri(folder):
            return
        old = Path("/" + stored_uri.removeprefix("sqlite://localhost").lstrip("/")).parent
        for before, after in ((stored_uri, _tables_uri(folder)), (_arrays_uri(old), _arrays_uri(folder))):
            database.execute(
                "UPDATE assets SET data_uri = ?2 || substr(data_uri, length(?1) + 1) "
                "WHERE substr(data_uri, 1, length(?1)) = ?1",
                (before, after),
            )


def _tables_uri(folder: Path) -> str:
    return f"sqlite://localhost/{folder / TABLES}"


def _arrays_uri(folder: Path) -> str:
    return f"file://localhost{folder / ARRAYS}/"


def writable_copy(folder: Path, scratch: Path) -> Path:
    """Copy a read-only catalog, because Tiled opens nothing that it cannot write.

    Parameters
    ----------
    folder
        The catalog.
    scratch
        An empty folder.

    Returns
    -------
    Path
        The copy, inside `scratch`.
    """
    copy = Path(shutil.copytree(folder, scratch / "catalog", copy_function=shutil.copyfile))
    for directory, _, _ in os.walk(copy):
        os.chmod(directory, 0o700)
    return copy
