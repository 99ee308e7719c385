"""What each action does, and whose scan is running."""

import logging
import time
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from ...plans.messages import explain
from ...runs.time_use import describe_duration
from .options import ServiceOptions
from .protocol import ProblemRequest, Reply, ResetRequest, ResultRequest, refusal
from .scan import NicosScan
from .scan_run import ExitStatus
from .store import ScanStore

logger = logging.getLogger(__name__)

# A client that is still connected has given its scan up once it is silent for both of these.
_LEAST_SILENCE = 1800.0  # seconds
_SILENT_COUNTS = 10
_CLOSING_SECONDS = 0.3  # news of a closed socket may come just after the next one's first request
_CLIENTS_REMEMBERED = 100
_BEGIN_ANEW = "Start the scan again; with initscans, it begins from the points that NICOS has"


class NicosClient(NamedTuple):
    """One connection."""

    identity: bytes
    host: str


class NicosService:
    """Follows one scan at a time. Only one thread may use it.

    `is_connected` says whether a client's socket is still open, which tells a running scan from one that was killed.
    """

    def __init__(
        self,
        options: ServiceOptions,
        store: ScanStore,
        is_connected: Callable[[NicosClient], bool],
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._options = options
        self._store = store
        self._is_connected = is_connected
        self._clock = clock
        self._scan: NicosScan | None = None
        self._owner: NicosClient | None = None
        self._heard = 0.0
        self._dismissed: deque[tuple[NicosClient, str]] = deque(maxlen=_CLIENTS_REMEMBERED)  # why each has no scan
        self._last_stopped: NicosClient | None = None

    def answer(self, client: NicosClient, action: str, data: Mapping[str, Any]) -> Reply:
        """For any action but `ping`. Whatever goes wrong becomes the reply's error."""
        try:
            return {"success": True, **self._act(client, action, data)}
        except (ValueError, OSError) as error:
            reply = refusal(error)
            logger.warning("%s from %s was refused: %s", action, client.host, reply["error"])
        except Exception as error:
            reply = refusal(f"the server failed: {explain(error)}")
            logger.exception("%s from %s failed", action, client.host)
        if action == "reset" and client != self._owner:
            # NICOS sends `stop` after any error, and shows only the reply to that.
            self._dismissed.append((client, reply["error"]))
        return reply

    def close(self) -> None:
        """The scan's run gets its stop document, and the next server may go on from it."""
        scan = self._scan
        self._scan = None
        if scan is not None:
            scan.close("abort", "the server was stopped")

    def _act(self, client: NicosClient, action: str, data: Mapping[str, Any]) -> Reply:
        if action == "reset":
            self._reset(client, ResetRequest.parse(data))
        elif action == "result":
            result = ResultRequest.parse(data)
            self._scan_of(client).add(result)
        elif action == "problem_locs":
            problem = ProblemRequest.parse(data)
            self._scan_of(client).avoid(problem)
        elif action == "next_loc":
            loc = self._scan_of(client).next_loc()
            return {"stop": True} if loc is None else {"loc": loc}
        elif action == "heuris_experi_param":
            background, threshold = self._scan_of(client).levels()
            return {"level_backgr": background, "thresh_intens": threshold}
        elif client != self._last_stopped:
            scan = self._scan_of(client)
            self._end("success", scan.stop_reason or "NICOS ended the scan", "its scan has been stopped")
            self._last_stopped = client
        return {}

    def _reset(self, client: NicosClient, request: ResetRequest) -> None:
        running = self._scan
        if running is not None and client == self._owner and request == running.request and not running.points:
            return
        if running is not None and client != self._owner and self._owner_is_there(running):
            raise ValueError(self._occupied())
        scan = NicosScan(request, self._options, self._store)
        if running is not None:
            reason = f"it sent no stop, and {client.host} began another scan"
            self._end("abort", reason, f"its scan was closed, since {client.host} began another. {_BEGIN_ANEW}")
        self._store.note_running(None)
        self._adopt(scan, client)
        logger.info("%s begins %s", client.host, scan)

    def _scan_of(self, client: NicosClient) -> NicosScan:
        scan = self._scan
        if scan is None or client != self._owner:
            if why := next((why for other, why in reversed(self._dismissed) if other == client), None):
                raise ValueError(f"this client has no scan: {why}")
            if scan is None:
                scan = self._resumed()
            elif self._owner is None or client.host != self._owner.host or self._stays_connected(self._owner):
                raise ValueError(self._occupied())
            # 0MQ mends a broken connection by itself, and the client then looks like a new one.
            logger.warning("%s goes on with %s, on a new connection", client.host, scan)
        self._adopt(scan, client)
        return scan

    def _resumed(self) -> NicosScan:
        uid = self._store.running()
        if uid is None:
            raise ValueError(
                "no scan is running: each begins with reset. If the server was restarted before this scan's first "
                f"count, it cannot go on with it. {_BEGIN_ANEW}"
            )
        try:
            return NicosScan.resumed(self._store.read(uid), self._options, self._store)
        except (ValueError, KeyError, OSError) as error:
            raise ValueError(
                f"the server was restarted, and cannot go on with run {uid[:8]}: {error}. {_BEGIN_ANEW}"
            ) from None

    def _adopt(self, scan: NicosScan, client: NicosClient) -> None:
        self._scan = scan
        self._owner = client
        self._heard = self._clock()
        self._last_stopped = None

    def _end(self, exit_status: ExitStatus, reason: str, told: str) -> None:
        scan = self._scan
        assert scan is not None
        assert self._owner is not None
        self._dismissed.append((self._owner, told))
        self._scan = None
        self._owner = None
        self._store.note_running(None)
        try:
            scan.close(exit_status, reason)
        finally:
            self._store.note_running(None)  # a scan without counts has only now opened its run

    def _owner_is_there(self, scan: NicosScan) -> bool:
        assert self._owner is not None
        patience = max(_LEAST_SILENCE, _SILENT_COUNTS * scan.count_time)
        return self._clock() - self._heard < patience and self._stays_connected(self._owner)

    def _stays_connected(self, client: NicosClient) -> bool:
        deadline = time.monotonic() + _CLOSING_SECONDS
        while self._is_connected(client) and time.monotonic() < deadline:
            time.sleep(0.01)
        return self._is_connected(client)

    def _occupied(self) -> str:
        assert self._owner is not None
        return (
            f"another client, at {self._owner.host}, is running {self._scan}, and was last heard "
            f"{describe_duration(self._clock() - self._heard)} ago. Stop that scan, or start a server on another port"
        )
