"""The processor time of `bluesky-loggp report` and `bluesky-loggp runs`, each in a new process, imports included."""

import contextlib
import io
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import uuid
from pathlib import Path
from typing import Any

import numpy as np
from bluesky import RunEngine
from bluesky.run_engine import Dispatcher
from event_model import DocumentNames

from bluesky_loggp import open_catalog, qe_map, qe_maps
from sim_devices import simulated_tas

from .long_runs import KEPT, PHONON

POINTS = 1000
MOST_SECONDS = 15.0
RUNS = 1000


def command(*arguments: object) -> float:
    """Processor seconds."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    environment = os.environ | {"MPLBACKEND": "agg", "OMP_NUM_THREADS": "1"}
    subprocess.run([sys.executable, *map(str, arguments)], check=True, stdout=subprocess.DEVNULL, env=environment)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def _plans() -> dict[str, Any]:
    """The random agent keeps no error, so the report must fit its map five times more."""
    tas, detector = simulated_tas("phonon")
    path = {"path": [(1, 1, 3), (1.5, 1.5, 3), (1.5, 1.5, 3.5)], "en": (2, 12)}
    third = {"max_points": POINTS // 3 + 1}
    maps = [PHONON | third, path | third, PHONON | {"origin": (0, 0, 2), "q": (0.5, 2)} | third]
    return {
        "A run": lambda: qe_map([detector], tas, **PHONON, max_points=POINTS),
        "A night of three maps": lambda: qe_maps([detector], tas, maps, hours=9),
        "A run of the random agent": lambda: qe_map([detector], tas, **PHONON, max_points=POINTS, agent="random"),
    }


def _store(plan: Any, folder: Path) -> None:
    """Written afterwards and in one go, which takes a fraction of the time."""
    documents = []
    with contextlib.redirect_stdout(io.StringIO()):
        RunEngine()(plan, lambda *item: documents.append(item))
    dispatcher = Dispatcher()
    open_catalog(folder, dispatcher)
    for name, document in documents:
        dispatcher.process(DocumentNames[name], document)


def report(repeats: int) -> None:
    """Beside it, `bluesky-loggp map --dispersion`, which reads and fits the last run and draws one figure."""
    for name, plan in _plans().items():
        folder = KEPT / name.replace(" ", "-")
        if not (folder / "whole").exists():
            shutil.rmtree(folder, ignore_errors=True)
            _store(plan(), folder)
            (folder / "whole").touch()
        page = folder / "report.html"
        ours = ["-m", "bluesky_loggp", "report", folder, "--out", page]
        peer = ["-m", "bluesky_loggp", "map", folder, "--dispersion", "--plot", folder / "map.png"]
        seconds, peers = np.min([(command(*ours), command(*peer)) for _ in range(repeats)], axis=0)
        print(
            f"{name}, {POINTS} points: {seconds:.1f} s (target: under {MOST_SECONDS:g}), {seconds / peers:.2f} times "
            f"`map --dispersion`. The page has {page.stat().st_size / 1e6:.1f} MB",
            flush=True,
        )


def listing(repeats: int) -> None:
    """Beside it, databroker's own loop over the start and stop documents of the same catalog."""
    with tempfile.TemporaryDirectory() as folder:
        engine = RunEngine()
        catalog = open_catalog(folder, engine)
        tas, detector = simulated_tas("phonon")
        engine(qe_map([detector], tas, **PHONON, max_points=2, agent="random"))
        stored = catalog.v2[-1].item["attributes"]
        specs = catalog.v2[-1].specs
        for number in range(2, RUNS + 1):  # without events, which neither listing reads
            uid = str(uuid.uuid4())
            start = {**stored["metadata"]["start"], "uid": uid, "scan_id": number, "time": time.time()}
            stop = {**stored["metadata"]["stop"], "run_start": uid, "time": time.time()}
            catalog.v2.create_container(uid, metadata={"start": start, "stop": stop}, specs=specs)
        loop = "import sys, bluesky_loggp as b; [print(h.start, h.stop) for h in b.open_catalog(sys.argv[1])()]"
        commands = (["-m", "bluesky_loggp", "runs", folder], ["-m", "bluesky_loggp", "runs", folder, "--last", 1])
        timed = [[command(*one) for one in (*commands, ["-c", loop, folder])] for _ in range(repeats)]
        seconds, least, peers = np.min(timed, axis=0)
        print(f"{RUNS} runs: {seconds:.1f} s, {seconds / peers:.2f} times databroker's loop. One run: {least:.1f} s")
