"""The servers of docs/how-to/deployment.md, started by the page's own commands, on free loopback ports."""

import contextlib
import os
import re
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from dataclasses import replace
from pathlib import Path

import psutil

from bluesky_loggp.tas import AXES
from sim_devices import default_spectrometer
from tests.helpers import ROOT

PAGE = ROOT / "docs" / "how-to" / "deployment.md"
PORTS = ("5064", "5066", "8000", "5577", "5578", "6379", "60615", "60625")
PATIENCE = 150
PREFIX = "SIM:TAS:"
# Whatever is known of limits and velocities then comes from the records.
BARE = replace(default_spectrometer(), limits={}, velocities={})


def until(condition, what="a condition"):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited in vain for {what}"
        time.sleep(0.05)
    return result


def when(condition, act):
    """In another thread, while the RunEngine has this one."""
    threading.Thread(target=lambda: until(condition) and act(), daemon=True).start()


def free_ports(count):
    """Below those that the system hands to clients, one of which could take a port before its server does."""
    ports = set()
    while len(ports) < count:
        port = 10_000 + secrets.randbelow(20_000)
        with contextlib.suppress(OSError), socket.socket() as tcp, socket.socket(type=socket.SOCK_DGRAM) as udp:
            tcp.bind(("127.0.0.1", port))
            udp.bind(("127.0.0.1", port))
            ports.add(port)
    return list(ports)


class Records:
    def __init__(self, epics):
        self._epics = epics

    def __getitem__(self, name):
        return self.pv(name).get(use_monitor=False, timeout=PATIENCE)

    def __setitem__(self, name, value):
        assert self.pv(name).put(value, wait=True, timeout=PATIENCE) == 1

    def pv(self, name):
        return self._epics.get_pv(PREFIX + name, connect=True, timeout=PATIENCE)

    def demands(self):
        return [self[axis.upper()] for axis in AXES]


class Facility:
    def __init__(self, folder):
        self.folder, self.key = folder, secrets.token_hex(16)
        self.ports = dict(zip(PORTS, map(str, free_ports(len(PORTS))), strict=True))
        self.processes = {}
        profile = shutil.copytree(
            ROOT / "profile_startup", folder / "profile_startup", ignore=shutil.ignore_patterns("existing_*")
        )
        (profile / "queueserver.yml").write_text(self.local((profile / "queueserver.yml").read_text()))
        (folder / "runs").mkdir()
        page = self.local(PAGE.read_text())
        self.code = "\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL))
        shell = "".join(re.findall(r"```sh\n(.*?)```", page, re.DOTALL))
        self.commands = re.split(r"\n(?=\S)", shell)
        self.commands.append(self.local("EPICS_CA_SERVER_PORT=5066 python -m tests.facility.base_ioc"))
        inherited = {name: value for name, value in os.environ.items() if not re.match("QSERVER|TILED|BLUESKY", name)}
        self.environment = {
            **inherited,
            **dict(re.findall(r"(\w+)=(\S+)", self.command("export EPICS") + " " + self.command("export QSERVER"))),
            "TILED_API_KEY": self.key,
            "OPHYD_CONTROL_LAYER": "any",
            "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
            "PYTHONPATH": str(ROOT),
            "PYTHONUNBUFFERED": "1",
            "NO_PROXY": "127.0.0.1",
        }

    def local(self, text):
        return re.sub(rf"\b({'|'.join(PORTS)})\b", lambda match: self.ports[match[0]], text)

    def command(self, words):
        (found,) = (command for command in self.commands if words in command)
        return found

    def launch(self, *servers):
        for server in servers:
            if server not in self.processes:
                with self._log_path(server).open("w") as log:
                    self.processes[server] = subprocess.Popen(
                        ["bash", "-c", self.command(server)],
                        cwd=self.folder,
                        env=self.environment,
                        stdin=subprocess.DEVNULL,
                        stdout=log,
                        stderr=subprocess.STDOUT,
                        start_new_session=True,
                    )

    def wait_for(self, server, words):
        """Start `server` if need be, and wait until it has printed `words`."""
        self.launch(server)

        def said():
            assert self.processes[server].poll() is None, self.log(server)
            return words in self.log(server)

        try:
            until(said, f"{server} to say {words!r}")
        except AssertionError as error:
            raise AssertionError(f"{error}\n{self.log(server)[-3000:]}") from None

    def put_as_another_client(self, name, value):
        """A plain put, over a connection of its own."""
        code = f"from caproto.sync.client import write; write({name!r}, {value}, timeout={PATIENCE}, repeater=False)"
        environment = {**self.environment, "EPICS_CA_ADDR_LIST": self.ioc_addresses}
        subprocess.run([sys.executable, "-c", code], env=environment, check=True)

    @property
    def ioc_addresses(self):
        """Of the simulator's IOC, and of the one on EPICS base."""
        return self.local("127.0.0.1:5064 127.0.0.1:5066")

    def _log_path(self, server):
        return self.folder / f"{server}.log"

    def log(self, server):
        return self._log_path(server).read_text()

    def listening(self, server):
        """The addresses at which the server, or a child of it, takes TCP connections."""
        parent = psutil.Process(self.processes[server].pid)
        sockets = [found for one in (parent, *parent.children(recursive=True)) for found in one.net_connections("tcp")]
        return {found.laddr.ip for found in sockets if found.status == psutil.CONN_LISTEN}

    def stop(self, *servers):
        for server in servers or list(self.processes):
            process = self.processes.pop(server)
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)  # its own group, which holds the shell and what that began
            process.wait()
