"""How soon an event is on disk, and what writing costs a run beside Tiled's own unbuffered writer."""

import multiprocessing
import sqlite3
import tempfile
import time
from contextlib import closing
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np
from bluesky import RunEngine
from bluesky_tiled_plugins import TiledWriter

from bluesky_loggp import open_catalog, qe_map
from sim_devices import simulated_tas


def run(engine: RunEngine, **budget: Any) -> float:
    """Seconds for a simulated run at full speed, which is the writer's hardest case."""
    tas, detector = simulated_tas("phonon")
    began = time.perf_counter()
    engine(qe_map([detector], tas, (0, 0, 3), (1, 1, 0), (0, 2), (2, 12.4), **budget))
    return time.perf_counter() - began


def watch(tables: Path, pipe: Connection) -> None:
    """Until told to stop, note how old each event is when another process can first read it."""
    delays: dict[float, float] = {}
    with closing(sqlite3.connect(tables)) as database:
        pipe.send("ready")
        last = False
        while not last:
            last = pipe.poll(0.05)
            for (name,) in database.execute("SELECT name FROM sqlite_master WHERE name LIKE 'table%'").fetchall():
                for (stamp,) in database.execute(f'SELECT time FROM "{name}"').fetchall():
                    delays.setdefault(stamp, time.time() - stamp)
    pipe.recv()
    pipe.send(list(delays.values()))


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        ours = RunEngine()
        peer = RunEngine()
        catalog = open_catalog(folder, ours)
        # Not a thread: Tiled brings its own SQLite, and two copies in one process break each other's locks.
        processes = multiprocessing.get_context("spawn")
        pipe, far_end = processes.Pipe()
        processes.Process(target=watch, args=(Path(folder) / "tables.db", far_end), daemon=True).start()
        far_end.close()
        pipe.recv()
        seconds = run(ours, hours=9)
        pipe.send("stop")
        late = pipe.recv()
        print(f"9 h of beam time: {seconds:.1f} s with the catalog, {run(RunEngine(), hours=9):.1f} s without")
        print(f"{len(late)} events were on disk after {np.median(late):.2f} s (median) and {max(late):.2f} s (longest)")

        peer.subscribe(TiledWriter(catalog.v2, batch_size=1, max_array_size=0))
        mine = run(ours, max_points=60)
        theirs = run(peer, max_points=60)
        print(
            f"60 points: {mine:.1f} s, with Tiled's unbuffered writer {theirs:.1f} s, {theirs / mine:.0f} times faster"
        )


if __name__ == "__main__":
    main()
