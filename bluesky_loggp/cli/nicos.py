"""`bluesky-loggp serve-nicos`"""

import gc
import importlib.util
import json
import logging
import os
import signal
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from . import shared


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--port", type=int, default=11657, metavar="N", help="0 takes a free one (default: 11657)")
    parser.add_argument(
        "--host",
        default="127.0.0.1",
        metavar="ADDRESS",
        help="to listen at (default: 127.0.0.1, this computer alone). The protocol has no authentication",
    )
    parser.add_argument("--catalog", type=Path, default=Path("runs"), metavar="DIR", help="of the runs (default: runs)")
    parser.add_argument("--energy-unit", choices=["meV", "THz"], default="meV", help="that of NICOS (default: meV)")
    parser.add_argument("--agent", choices=["loggp", "published"], default="loggp", help="(default: loggp)")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="of the agent (default: 0)")
    parser.add_argument("--agent-options", default="{}", metavar="JSON", help="""such as '{"precision": 0.1}'""")
    shared.add_instrument_arguments(parser)


def run(options: Namespace) -> int:
    if importlib.util.find_spec("zmq") is None:
        raise OSError('serve-nicos needs pyzmq. Install it with: pip install "bluesky-loggp[zmq]"')
    os.environ.setdefault("OPHYD_CONTROL_LAYER", "dummy")  # NICOS moves the instrument, so EPICS needs no socket
    from ..facility.nicos import server
    from ..facility.nicos.options import ServiceOptions
    from ..facility.nicos.store import ScanStore

    stated = shared.instrument_keywords(options)
    spectrometer = stated.pop("spectrometer", None)
    given = _agent_options(options.agent_options)
    if "mask" in stated and "mask" in given:
        raise ValueError("give the mask once: either as --mask, or in --agent-options")
    service = ServiceOptions(
        agent=options.agent,
        agent_options={"seed": options.seed, **given, **stated},
        energy_unit=options.energy_unit,
        spectrometer=spectrometer,
    )
    if warning := server.exposure_warning(options.host, options.port):
        print(f"bluesky-loggp: WARNING: {warning}", file=sys.stderr, flush=True)
    listening = server.NicosServer(service, partial(ScanStore, options.catalog), options.port, options.host)
    gc.freeze()  # or a full collection would walk through all that is imported, and hold up a reply
    with _logging(), _stopped_by_signals(listening.stop):
        print(f"Serving NICOS at {listening.address}, until Ctrl-C. Runs go to {options.catalog}")
        print(f"The agent is {options.agent}, and energies from NICOS are taken to be in {options.energy_unit}")
        if spectrometer is None:
            print("Without --instrument FILE, spurions and the resolution are unknown")
        sys.stdout.flush()
        listening.serve()
    return 0


def _agent_options(text: str) -> dict[str, Any]:
    try:
        given = json.loads(text)
    except (ValueError, RecursionError):
        given = None
    if not isinstance(given, dict):
        raise ValueError(f"""--agent-options must be a JSON object, such as '{{"precision": 0.1}}', not {text!r:.80}""")
    return given


@contextmanager
def _logging() -> Iterator[None]:
    logger = logging.getLogger("bluesky_loggp.facility.nicos")
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%d %H:%M:%S"))
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


@contextmanager
def _stopped_by_signals(stop: Callable[[], None]) -> Iterator[None]:
    """Ctrl-C, and a service manager's SIGTERM, let the run be closed."""
    before = {number: signal.signal(number, lambda *_: stop()) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
