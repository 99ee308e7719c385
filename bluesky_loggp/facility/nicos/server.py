"""The socket that NICOS talks to. It answers within a second, while the service works on another thread."""

import ipaddress
import logging
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple

import zmq
from zmq.utils.monitor import recv_monitor_message

from ... import __version__, checks
from ...plans.messages import Worker
from . import protocol
from .options import ServiceOptions
from .protocol import Reply
from .service import NicosClient, NicosService
from .store import ScanStore

logger = logging.getLogger(__name__)

LOOPBACK = "127.0.0.1"
_PATIENCE = 0.5  # seconds, after which the reply is "busy". That costs the client a second of beam time
_MOST_JOBS = 8
_UNREAD_BYTES = 2**27  # 0MQ drops the connection of a frame that is larger, rather than hold it in memory
_CLOSING_SECONDS = 60.0
_IDLE_MILLISECONDS = 100
_WAITING_MILLISECONDS = 2


def checked_host(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address:
    try:
        return ipaddress.ip_address(LOOPBACK if host == "localhost" else host)
    except ValueError:
        raise ValueError(f"the host must be an IP address of this computer, such as {LOOPBACK}, not {host!r}") from None


def exposure_warning(host: str, port: int) -> str | None:
    """What it means to listen there; None on loopback."""
    if checked_host(host).is_loopback:
        return None
    return (
        f"{host} is open to the network, and the protocol of NICOS has no authentication or encryption. Anyone who "
        f"can reach port {port} can write runs of false counts to the catalog, and keep NICOS from starting a scan. "
        "Let a firewall admit only the computer of NICOS, or stay on loopback and use an SSH tunnel"
    )


class _Job(NamedTuple):
    """A request whose reply the client has not had yet."""

    request: tuple[str, bytes]
    reply: Future[Reply]


class _OpenRequest(NamedTuple):
    client: NicosClient
    envelope: list[bytes]
    frames: list[Any]
    job: _Job
    deadline: float


class NicosServer:
    """Listens at `host` on `port`, or on a free one if that is 0. `store_for(port)` says where scans are kept."""

    def __init__(
        self, options: ServiceOptions, store_for: Callable[[int], ScanStore], port: int = 0, host: str = LOOPBACK
    ) -> None:
        address = checked_host(host)
        checks.whole("the port", port, high=65535)
        self._context = zmq.Context()
        try:
            self._listen(f"[{address}]" if address.version == 6 else str(address), port)
            self._service = NicosService(options, store_for(self.port), self._is_connected)
        except BaseException:
            self._context.destroy(linger=0)
            raise
        self._connections: dict[int, NicosClient | None] = {}  # by file descriptor; None until it has spoken
        self._jobs: dict[NicosClient, _Job] = {}
        self._unfinished: list[Future[Reply]] = []
        self._waiting: list[_OpenRequest] = []
        self._worker = Worker("nicos-service")
        self._stopping = threading.Event()

    def _listen(self, host: str, port: int) -> None:
        socket = self._socket = self._context.socket(zmq.ROUTER)
        socket.ipv6 = host.startswith("[")
        socket.maxmsgsize = _UNREAD_BYTES
        socket.rcvhwm = 4
        # So that a computer which has lost its power counts as disconnected within two minutes.
        socket.tcp_keepalive = 1
        socket.tcp_keepalive_idle = 60
        socket.tcp_keepalive_intvl = 10
        socket.tcp_keepalive_cnt = 6
        self._monitor = socket.get_monitor_socket(zmq.EVENT_ACCEPTED | zmq.EVENT_DISCONNECTED)
        try:
            socket.bind(f"tcp://{host}:{port or '*'}")
        except zmq.ZMQError as error:
            raise OSError(f"cannot listen at {host}:{port}: {error.strerror}") from None
        self.address = socket.getsockopt_string(zmq.LAST_ENDPOINT).removeprefix("tcp://")
        self.port = int(self.address.rpartition(":")[2])

    def serve(self) -> None:
        """Answer until `stop` is called. The run of a scan that has not ended is then closed."""
        poller = zmq.Poller()
        poller.register(self._socket, zmq.POLLIN)
        poller.register(self._monitor, zmq.POLLIN)
        try:
            while not self._stopping.is_set():
                ready = dict(poller.poll(_WAITING_MILLISECONDS if self._waiting else _IDLE_MILLISECONDS))
                self._follow_connections()
                if self._socket in ready:
                    self._receive()
                self._waiting = [waiting for waiting in self._waiting if not self._answered(waiting)]
        finally:
            self._context.destroy(linger=100)
            closed = self._worker.submit(self._service.close)
            self._worker.close()
            closed.result(_CLOSING_SECONDS)

    def stop(self) -> None:
        """Any thread may call this, and so may a signal's handler."""
        self._stopping.set()

    def _is_connected(self, client: NicosClient) -> bool:
        return client in list(self._connections.values())

    def _follow_connections(self) -> None:
        while self._monitor.poll(0):
            event = recv_monitor_message(self._monitor)
            if event["event"] == zmq.EVENT_ACCEPTED:
                self._connections[int(event["value"])] = None
            elif (client := self._connections.pop(int(event["value"]), None)) is not None:
                self._jobs.pop(client, None)

    def _receive(self) -> None:
        message: list[Any] = self._socket.recv_multipart(copy=False)
        # The frames up to the first empty one say where the reply goes.
        split = next((number + 1 for number, frame in enumerate(message) if not len(frame)), 1)
        envelope = [frame.bytes for frame in message[:split]]
        frames = [frame.buffer for frame in message[split:]]
        client = self._sender(message)
        try:
            action, data = protocol.read_request(frames)
        except ValueError as error:
            reply = protocol.refusal(error)
            logger.warning("A message from %s was refused: %s", client.host, reply["error"])
            self._send(envelope, frames, reply)
            return
        if action == "ping":
            self._send(envelope, frames, {"success": True, "version": f"bluesky-loggp {__version__}"})
            return
        request = (action, bytes(frames[3]))
        job = self._jobs.get(client)
        if job is None or job.request != request:
            self._unfinished = [future for future in self._unfinished if not future.done()]
            if len(self._unfinished) >= _MOST_JOBS:
                self._send(envelope, frames, protocol.BUSY)
                return
            job = _Job(request, self._worker.submit(lambda: self._service.answer(client, action, data)))
            self._unfinished.append(job.reply)
            self._jobs[client] = job
        self._waiting.append(_OpenRequest(client, envelope, frames, job, time.monotonic() + _PATIENCE))

    def _sender(self, message: list[Any]) -> NicosClient:
        self._follow_connections()  # a file descriptor may have passed to a new connection
        try:
            client = NicosClient(message[0].bytes, str(message[-1].get("Peer-Address")))
            descriptor = message[-1].get(zmq.SRCFD)
        except zmq.ZMQError:
            return NicosClient(message[0].bytes, "an unknown address")
        if descriptor in self._connections:
            self._connections[descriptor] = client
        return client

    def _answered(self, waiting: _OpenRequest) -> bool:
        if waiting.job.reply.done():
            if self._jobs.get(waiting.client) is waiting.job:
                del self._jobs[waiting.client]
            self._send(waiting.envelope, waiting.frames, waiting.job.reply.result())
        elif time.monotonic() >= waiting.deadline:
            self._send(waiting.envelope, waiting.frames, protocol.BUSY)
        else:
            return False
        return True

    def _send(self, envelope: list[bytes], frames: list[Any], reply: Reply) -> None:
        self._socket.send_multipart([*envelope, *protocol.reply_frames(frames, reply)])
