"""Documents over Bluesky's 0MQ proxy, as JSON. Bluesky's default is pickle, with which a sender can run any code."""

import json
import logging
import re
from collections.abc import Mapping
from typing import Any

import zmq
from bluesky.callbacks.zmq import ClientCurve, Proxy, Publisher

logger = logging.getLogger(__name__)

_LINGER_MILLISECONDS = 1000


def dumps(document: Mapping[str, Any]) -> bytes:
    """JSON as Python writes it, which keeps NaN."""
    return json.dumps(document, default=_plain).encode()


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return dict(value)
    # What has no JSON form goes as text: without its start document, a follower would miss the whole run.
    return value.tolist() if hasattr(value, "tolist") else repr(value)


def _check(address: str, prefix: str) -> None:
    # 0MQ connects in the background, and would try a mistyped address for ever without a word.
    if not isinstance(address, str) or not re.fullmatch(r"(tcp://)?[\w.\-]+:\d{1,5}|ipc://.+", address):
        raise ValueError(f"the proxy's address must be host:port, such as '127.0.0.1:5578', not {address!r}")
    if not isinstance(prefix, str) or " " in prefix:
        raise ValueError(f"prefix must be text without spaces, not {prefix!r}")


class JSONPublisher(Publisher):
    """A RunEngine callback that sends documents to the proxy at `address`. It neither waits nor ends a run.

    Parameters
    ----------
    address : str
        Where the proxy takes documents in, as host:port.
    prefix : str
        Tells instruments on one proxy apart.
    curve : ClientCurve, optional
        The keys for a proxy that encrypts.
    """

    def __init__(self, address: str, *, prefix: str = "", curve: ClientCurve | None = None) -> None:
        _check(address, prefix)
        super().__init__(address, prefix=prefix.encode(), serializer=dumps, curve_config=curve)
        self._socket.linger = _LINGER_MILLISECONDS  # or a proxy that has died would keep this process from ending

    def __call__(self, name: str, doc: dict[str, Any]) -> None:
        try:
            super().__call__(name, doc)
        except Exception:
            logger.exception("a %s document could not be published; the run goes on", name)


class Subscriber:
    """The other end. Bluesky's RemoteDispatcher needs a thread of its own, and dies of a name that it does not know."""

    def __init__(self, address: str, prefix: str = "", curve: ClientCurve | None = None) -> None:
        _check(address, prefix)
        self._context = zmq.Context()
        self._context.setsockopt(zmq.RCVHWM, 100_000)  # messages wait here while a slow agent thinks
        self._socket, _ = Proxy.configure_server_socket(self._context, zmq.SUB, address, curve, bind=False)
        self._socket.subscribe(f"{prefix} " if prefix else "")
        self._complained = False

    def receive(self, timeout: float) -> list[tuple[str, Any]]:
        """The documents that are waiting, or the first to come within `timeout` seconds."""
        documents: list[tuple[str, Any]] = []
        for _ in range(10_000):
            if not self._socket.poll(round(1000 * timeout)):
                break
            timeout = 0
            try:
                _, name, body = self._socket.recv().split(b" ", 2)
                documents.append((name.decode(), json.loads(body)))
            except (ValueError, RecursionError):
                if not self._complained:
                    logger.warning("messages that are not JSON are dropped. Publish with JSONPublisher")
                self._complained = True
        return documents

    def close(self) -> None:
        self._context.destroy(linger=0)
