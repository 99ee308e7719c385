"""Run cases with the package that is on PYTHONPATH: worker.py RELEASE_FOLDER OUT_FOLDER CASE...

It is run as a script, since the release has another package `benchmarks`.
"""

import contextlib
import io
import json
import logging
import os
import sys
import time
import traceback
import warnings
from pathlib import Path

import xarray  # noqa: F401 (imported on first use, which must not be charged to a case)
from cases import CASES

import bluesky_loggp


def main(release: Path, out: Path, names: list[str]) -> None:
    if not Path(bluesky_loggp.__file__).is_relative_to(os.environ["PYTHONPATH"]):
        sys.exit(f"{os.environ['PYTHONPATH']} has no package bluesky_loggp")
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    for name in names:
        told = None if out == release else json.loads((release / f"{name}.json").read_text()).get("measurements")
        began = time.process_time()
        try:
            with contextlib.redirect_stdout(io.StringIO()):
                seen = CASES[name](told)
        except Exception:
            if out == release:
                raise
            seen = {"error": traceback.format_exc()}
        seen["seconds"] = time.process_time() - began
        unfinished = out / f"{name}.{os.getpid()}"  # others may be reading the cache
        unfinished.write_text(json.dumps(seen, default=lambda array: array.tolist()))
        unfinished.replace(out / f"{name}.json")


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:])
