"""Trials on any executor. Results are kept as they come, so that a long benchmark can be taken up again."""

import contextlib
import json
import multiprocessing
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from .maps import SIDE, Truth
from .methods import METHODS
from .trial import Trial, run_trial

_WITHOUT_CHANCE = {("paper", "grid"), ("paper", "adaptive")}


@contextlib.contextmanager
def open_executor(scheduler: str | None, workers: int | None) -> Iterator[Executor]:
    if scheduler is None:
        # A fork of a process that has threads can hang.
        with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
            yield pool
    else:
        from distributed import Client

        with Client(scheduler) as client:
            yield client.get_executor()


def trials(
    procedures: Iterable[str], maps: Sequence[str], methods: Sequence[str] | None, seeds: int, hours: float, side: int
) -> list[Trial]:
    return [
        Trial(procedure, name, method, seed, hours, side)
        for seed in range(seeds)
        for procedure in procedures
        for name in maps
        for method in METHODS[procedure]
        if (methods is None or method in methods) and not (seed and (procedure, method) in _WITHOUT_CHANCE)
    ]


def load_truths(names: Iterable[str], executor: Executor, folder: Path, side: int = SIDE) -> dict[str, Truth]:
    folder.mkdir(parents=True, exist_ok=True)
    paths = {name: folder / f"{name}-{side}.npy" for name in names}
    for future in [executor.submit(Truth.folded, name, side) for name, path in paths.items() if not path.exists()]:
        np.save(paths[future.result().name], future.result().table)
    return {name: Truth(name, np.load(path)) for name, path in paths.items()}


def run(wanted: Sequence[Trial], truths: dict[str, Truth], executor: Executor, folder: Path) -> list[dict[str, Any]]:
    """The result of each trial. Those in `folder` already are not run again."""
    path = folder / "results.jsonl"
    path.touch()
    rows = [json.loads(line) for line in path.read_text().splitlines()]
    done = {Trial(*(row[field] for field in Trial._fields)): row for row in rows}
    futures = {executor.submit(run_trial, trial, truths[trial.map]): trial for trial in wanted if trial not in done}
    try:
        for future in tqdm(as_completed(futures), total=len(futures), disable=None):
            done[futures[future]] = future.result()
            with path.open("a") as file:
                file.write(json.dumps(future.result()) + "\n")
    finally:
        for future in futures:
            future.cancel()
    return [done[trial] for trial in wanted]
