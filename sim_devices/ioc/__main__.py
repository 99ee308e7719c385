"""Serve the simulated spectrometer over Channel Access: six motor records and a scaler."""

import argparse
import asyncio
import importlib.util
import ipaddress
import logging
import re

from ..samples import SAMPLES


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m sim_devices.ioc", description=__doc__)
    parser.add_argument("--prefix", default="SIM:TAS:", help="of every record's name (default: %(default)s)")
    parser.add_argument("--sample", default="phonon", choices=SAMPLES)
    parser.add_argument("--seed", type=int, default=0, help="of the counts")
    parser.add_argument("--speedup", type=float, default=1.0, help="seconds of beam time in a real second")
    parser.add_argument("--interface", default="127.0.0.1", help="the address to listen on (default: %(default)s)")
    parser.add_argument("--frequency", type=float, default=1e7, help="of the scaler's clock (default: %(default)g Hz)")
    parser.add_argument("--scans", nargs="+", default=(), help="files or folders whose fitted map is the sample")
    options = parser.parse_args(arguments)
    if not re.fullmatch(r"[\w:+\-\[\]<>;]*", options.prefix, re.ASCII):
        parser.error(f"a record's name cannot begin with {options.prefix!r}: use letters, digits and _-+:;[]<>")
    try:
        ipaddress.IPv4Address(options.interface)
    except ValueError:
        parser.error(f"--interface must be an IPv4 address of this computer, not {options.interface!r}")
    if importlib.util.find_spec("caproto") is None:
        parser.error("the IOC needs caproto: install bluesky-loggp with its extra 'epics'")

    from caproto import CaprotoRuntimeError

    from .server import SpectrometerIOC

    # With no CA repeater on this computer to hear a beacon, caproto would log a traceback for each.
    logging.getLogger("caproto.ctx").addFilter(lambda record: "beacon" not in str(record.msg))
    try:
        ioc = SpectrometerIOC(
            options.prefix,
            options.sample,
            seed=options.seed,
            speedup=options.speedup,
            frequency=options.frequency,
            scans=options.scans,
        )
    except (ValueError, OSError) as error:
        parser.error(str(error))
    try:
        asyncio.run(ioc.serve(options.interface))
    except KeyboardInterrupt:
        pass
    except CaprotoRuntimeError as error:
        parser.error(f"cannot listen on {options.interface}: {error.__cause__ or error}")


if __name__ == "__main__":
    main()
