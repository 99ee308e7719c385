"""The processor time of `bluesky-loggp report` and `bluesky-loggp runs`, each in a new process, imports included."""

import os
import resource
import subprocess
import sys
import tempfile
import time
import uuid
from pathlib import Path

import numpy as np
from bluesky import RunEngine

from bluesky_loggp import open_catalog, qe_map, write_report
from bluesky_loggp.gp.threads import one_blas_thread
from sim_devices import simulated_tas

from .long_runs import PHONON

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


def report(repeats: int) -> None:
    """Beside it, `bluesky-loggp map --dispersion`, which reads and fits the same run and draws one figure."""
    for agent in ("loggp", "random"):  # the second keeps no error, so the report must fit the map five times more
        with tempfile.TemporaryDirectory() as folder:
            engine = RunEngine()
            catalog = open_catalog(Path(folder, "runs"), engine)
            tas, detector = simulated_tas("phonon")
            engine(qe_map([detector], tas, **PHONON, max_points=POINTS, agent=agent))
            page = Path(folder, "report.html")
            ours = ["-m", "bluesky_loggp", "report", Path(folder, "runs"), "--out", page]
            peer = [
                "-m",
                "bluesky_loggp",
                "map",
                Path(folder, "runs"),
                "--dispersion",
                "--plot",
                Path(folder, "map.png"),
            ]
            seconds, peers = np.median([(command(*ours), command(*peer)) for _ in range(repeats)], axis=0)
            began = time.process_time()
            with one_blas_thread():
                write_report(catalog[-1], page)
            print(
                f"{agent}, {POINTS} points: the command takes {seconds:.1f} s (target: under {MOST_SECONDS:g}), "
                f"{seconds / peers:.2f} times `map --dispersion`. write_report takes {time.process_time() - began:.1f} "
                f"s, and the page has {page.stat().st_size / 1e6:.1f} MB",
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
        seconds, least, peers = np.median(timed, axis=0)
        print(f"{RUNS} runs: {seconds:.1f} s, {seconds / peers:.2f} times databroker's loop. One run: {least:.1f} s")
