"""Requests from another process, as files of JSON in a folder. Whoever may write there may steer.

A plan that is under way has a folder of its own, with a name that no later one has. So a request cannot outlive the
plan that it was meant for. A request is the sender's until the plan has renamed it, which settles who may drop it.
"""

import contextlib
import json
import logging
import os
import shutil
import stat
import threading
import time
import uuid
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

from ..runs.catalog import folder_written_to
from .change_requests import MOST_CHARACTERS
from .messages import explain

logger = logging.getLogger(__name__)

VARIABLE = "BLUESKY_LOGGP_STEERING"
FOLDER = "steering"  # within a catalog's

_PULSE = "running.json"  # written anew while the plan lives
_REQUEST, _TAKEN, _ANSWER = ".request", ".taken", ".answer"
# Seconds.
_POLL = 0.1
_PULSE_EVERY = 0.5
_PULSE_WAIT = 10.0  # a plan whose process is hard at work may be late
_OTHERS_WAIT = 1.5
_TAKING_WAIT = 10.0
_CHECKING_WAIT = 300.0
_ABANDONED = 86400.0


class Recipient(Protocol):
    uids: list[str]

    def submit(self, given: object) -> str: ...


def default_folder() -> Path | None:
    """Where the plans of this process listen."""
    if named := os.environ.get(VARIABLE):
        return Path(named).expanduser().absolute()
    catalog = folder_written_to()
    return None if catalog is None else catalog / FOLDER


@contextlib.contextmanager
def listening(recipient: Recipient) -> Iterator[None]:
    """Inside this, a thread answers requests. If it cannot, the run goes on without."""
    parent = default_folder()
    if parent is None:
        yield
        return
    folder = parent / uuid.uuid4().hex
    done = threading.Event()
    thread = threading.Thread(target=_listen, args=(folder, recipient, done), name="loggp-steering", daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join(1.0)  # a disk that hangs must not hold the run


def _listen(folder: Path, recipient: Recipient, done: threading.Event) -> None:
    pulsed = -_PULSE_EVERY
    complained = False
    _remove_abandoned(folder.parent)
    while not done.is_set():
        try:
            if time.monotonic() > pulsed + _PULSE_EVERY:
                pulsed = time.monotonic()
                _make(folder)
                _write(folder / _PULSE, {"name": str(recipient), "uids": list(recipient.uids), "time": time.time()})
            for path in sorted(folder.glob(f"*{_REQUEST}")):
                _answer(path, recipient)
        except OSError as error:
            if not complained:
                logger.warning("the run goes on, but cannot be steered from another process: %s", error)
            complained = True
        done.wait(_POLL)
    shutil.rmtree(folder, ignore_errors=True)
    with contextlib.suppress(OSError):
        for path in folder.parent.glob(f"*{_ANSWER}"):
            if time.time() > path.stat().st_mtime + _CHECKING_WAIT:  # its sender has gone
                path.unlink()
        if folder.parent.name == FOLDER:
            folder.parent.rmdir()


def _make(folder: Path) -> None:
    """With the rights of the folder above, so that those who share that can steer."""
    for path in (folder.parent, folder):
        if not path.is_dir():
            path.mkdir(exist_ok=True)
            mode = stat.S_IMODE(path.parent.stat().st_mode)
            if not mode & stat.S_ISVTX:  # as /tmp has, where everybody may write
                path.chmod(mode)


def _remove_abandoned(parent: Path) -> None:
    with contextlib.suppress(OSError):
        for pulse in _pulse_files(parent):
            if time.time() > pulse.stat().st_mtime + _ABANDONED:
                shutil.rmtree(pulse.parent, ignore_errors=True)


def _pulse_files(parent: Path) -> list[Path]:
    return list(parent.glob(f"{'[0-9a-f]' * 32}/{_PULSE}"))


def _answer(path: Path, recipient: Recipient) -> None:
    try:
        taken = path.rename(path.with_suffix(_TAKEN))
    except FileNotFoundError:  # its sender has given up
        return
    try:
        answer = {"accepted": True, "message": recipient.submit(_read(taken))}
    except Exception as error:  # nothing that is sent may end the run
        answer = {"accepted": False, "message": str(error) if isinstance(error, ValueError) else explain(error)}
    _write(_answer_to(path), answer)
    with contextlib.suppress(OSError):
        taken.unlink()


def _answer_to(request: Path) -> Path:
    """Outside the plan's folder, which may be gone before the sender has looked."""
    return request.parent.parent / request.with_suffix(_ANSWER).name


def _read(path: Path) -> Any:
    found = path.lstat()
    if not stat.S_ISREG(found.st_mode) or found.st_size > MOST_CHARACTERS:
        raise ValueError(f"a request is a plain file of at most {MOST_CHARACTERS} bytes")
    try:
        return json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"the request is not JSON: {error}") from None


def _write(path: Path, content: Mapping[str, Any]) -> None:
    """Aside first, so that nobody reads half of it."""
    unfinished = path.with_name(f"{uuid.uuid4().hex}.part")
    try:
        with unfinished.open("x") as file:
            json.dump(content, file)
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)


def is_meant(uids: Sequence[str], run: str | None) -> bool:
    return run is None or any(uid.startswith(run) for uid in uids)


def send(request: Mapping[str, Any], parent: Path, run: str | None) -> str:
    """Returns the answer of the plan that listens in `parent`, or raises its refusal as a ValueError."""
    path = _find_plan(parent, run) / f"{time.time_ns():020}-{uuid.uuid4().hex}{_REQUEST}"
    answer = _answer_to(path)
    ended = "the run has just ended, and nothing was changed. Resume it to go on"
    try:
        _write(path, request)
    except FileNotFoundError:
        raise ValueError(ended) from None
    sent = time.monotonic()
    try:
        while not answer.exists():
            waited = time.monotonic() - sent
            if not path.parent.exists() and not answer.exists():
                raise ValueError(ended)
            if waited > _TAKING_WAIT and _withdrawn(path):
                raise TimeoutError(f"the run did not take the request in {waited:.0f} s, and nothing was changed")
            if waited > _CHECKING_WAIT:
                raise TimeoutError('the run took the request, and has not answered. Look in its stream "changes"')
            time.sleep(_POLL / 2)
    finally:
        _withdrawn(path)
    content = _read(answer)
    answer.unlink(missing_ok=True)
    if not content["accepted"]:
        raise ValueError(content["message"])
    return str(content["message"])


def _withdrawn(path: Path) -> bool:
    try:
        path.unlink()
    except FileNotFoundError:
        return False
    return True


def _find_plan(parent: Path, run: str | None) -> Path:
    """A killed one has left its folder. Only a changing pulse shows life, as two computers' clocks may differ."""
    first = _pulses(parent, run)
    which = "no run" if run is None else f"no run or night {run!r:.40}"
    if not first:
        raise ValueError(f"{which} is under way that listens in {parent}")
    alive: dict[Path, Any] = {}
    give_up = time.monotonic() + _PULSE_WAIT
    while time.monotonic() < give_up:
        time.sleep(_POLL / 2)
        now = _pulses(parent, run)
        alive = {folder: pulse for folder, pulse in now.items() if pulse != first.get(folder) and folder in first}
        if len(alive) == len(now.keys() & first.keys()):
            break
        if alive:
            give_up = min(give_up, time.monotonic() + _OTHERS_WAIT)
    if not alive:
        raise ValueError(f"{which} is under way that listens in {parent}: the last one has ended, or was killed")
    if len(alive) > 1:
        names = " and ".join(sorted(str(pulse["name"]) for pulse in alive.values()))
        raise ValueError(f"{names} are under way. Say which is meant, by giving its uid as run")
    return next(iter(alive))


def _pulses(parent: Path, run: str | None) -> dict[Path, Any]:
    found = {}
    for path in _pulse_files(parent):
        with contextlib.suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
            pulse = _read(path)
            if is_meant(pulse["uids"], run):
                found[path.parent] = pulse
    return found
