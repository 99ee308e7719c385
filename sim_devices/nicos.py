"""A stand-in for NICOS: it drives the simulator as `qaiscan` drives an instrument, and asks a server where to count."""

import json
import time
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import zmq
from numpy.typing import ArrayLike

from bluesky_loggp.checks import Array
from bluesky_loggp.space.designs import checkerboard, plain_grid

from .detector import SimDetector
from .instrument import SimTripleAxis

_NAME = b"ARIANE"
_COST_NODES = 31  # along each axis
# Radii of ellipses, as shares of each range.
_ROUND_A_POINT = 1 / 50
_ROUND_A_PROBLEM = 1 / 20
_MOST_REFUSALS = 20  # in a row, of places that are out of reach


class ServerError(RuntimeError):
    """The server refused a request, or did not answer."""


class NicosConnection:
    """One socket to the server at `address`, which is host:port.

    After a reply "busy" it waits for `pause` seconds, and asks again. It gives up on a reply after `timeout`.
    `reply_seconds` has the time that each reply took, and `busy_replies` counts those that were "busy".
    """

    def __init__(self, address: str, *, pause: float = 1.0, timeout: float = 5.0) -> None:
        self._pause = pause
        self._timeout = timeout
        self.reply_seconds: list[float] = []
        self.busy_replies = 0
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.REQ)
        self._socket.connect(f"tcp://{address}")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._context.destroy(linger=0)

    def exchange(self, frames: Sequence[bytes]) -> list[bytes]:
        """The frames of the reply to any frames."""
        began = time.perf_counter()
        self._socket.send_multipart(frames)
        if not self._socket.poll(round(1000 * self._timeout)):
            raise ServerError(f"no reply came within {self._timeout:g} s")
        reply = self._socket.recv_multipart()
        self.reply_seconds.append(time.perf_counter() - began)
        return reply

    def request(self, action: str, **data: Any) -> dict[str, Any]:
        """The server's successful reply."""
        frames = [_NAME, b"", action.encode(), json.dumps(data).encode()]
        while True:
            *header, body = self.exchange(frames)
            if header != frames[:3]:
                raise ServerError(f"the reply to {action} began with {header}")
            reply: dict[str, Any] = json.loads(body)
            if not reply.get("busy"):
                break
            self.busy_replies += 1
            time.sleep(self._pause)
        if not reply["success"]:
            raise ServerError(reply["error"])
        return reply


class SimNicosScan:
    """A scan of the rectangle that has the `corners` lower left, lower right and upper left, each as (h, k, l, E).

    E is in units of `mev_per_unit`. Each point is counted for `seconds`, or to `monitor` if that is given.
    """

    def __init__(
        self,
        connection: NicosConnection,
        tas: SimTripleAxis,
        detector: SimDetector,
        corners: ArrayLike,
        *,
        seconds: float = 60.0,
        monitor: int | None = None,
        mev_per_unit: float = 1.0,
    ) -> None:
        self.connection = connection
        self._tas = tas
        self._detector = detector
        self._in_mev = np.array([1, 1, 1, mev_per_unit])
        self._offset, *ends = np.asarray(corners, dtype=float)
        sides = np.array(ends) - self._offset
        self._lengths = np.abs(sides).max(axis=1)
        self._axes = sides / self._lengths[:, None]
        self._nodes = plain_grid([_COST_NODES] * 2) * self._lengths
        self._nodes_in_reach = tas.spectrometer.reachable(self.hkle(self._nodes))
        preset = detector.count_time if monitor is None else detector.monitor_preset
        preset.put(monitor or seconds)
        self.results: list[dict[str, Any]] = []  # the requests that were sent

    def hkle(self, locs: ArrayLike) -> Array:
        """Rows of (h, k, l, en), in meV."""
        return np.asarray((self._offset + np.atleast_2d(locs) @ self._axes) * self._in_mev)

    def run(self, max_points: int, *, hours: float = np.inf, rows: int = 11, **levels: float) -> None:
        """All of a scan: a checkerboard of so many `rows`, and then the server's points."""
        clock = self._tas.virtual_clock
        self.begin(**levels)
        end = clock() + 3600 * hours
        self.count_checkerboard(rows)
        self.follow(lambda: len(self.results) < max_points and clock() < end)
        self.connection.request("stop")

    def begin(self, background: float | None = None, threshold: float | None = None) -> None:
        corner_to_corner = self._tas.spectrometer.move_time(self.hkle([0, 0]), self.hkle(self._lengths))[0]
        self.connection.request("ping")
        self.connection.request(
            "reset",
            mode="single",
            axes=self._axes.tolist(),
            offset=self._offset.tolist(),
            limits=[[0, length] for length in self._lengths.tolist()],
            level_backgr=background,
            thresh_intens=threshold,
            travel_cost_max=float(corner_to_corner) if np.isfinite(corner_to_corner) else 1,
        )

    def count_checkerboard(self, rows: int = 11) -> None:
        locs = checkerboard(rows, 2) * self._lengths
        for loc in locs[self._tas.spectrometer.reachable(self.hkle(locs))]:
            self.send(self.count(loc))

    def follow(self, go_on: Callable[[], bool]) -> None:
        """Count where the server says, for as long as both sides want to."""
        refusals = 0
        while go_on() and refusals <= _MOST_REFUSALS and "loc" in (reply := self.connection.request("next_loc")):
            if self._tas.spectrometer.reachable(self.hkle(reply["loc"]))[0]:
                refusals = 0
                self.send(self.count(reply["loc"]))
            else:
                refusals += 1
                self.report_problem(reply["loc"])

    def report_problem(self, loc: Sequence[float]) -> None:
        self.connection.request("problem_locs", locs=[loc], matrices_ellipses=[self._ellipse(_ROUND_A_PROBLEM)])

    def count(self, loc: ArrayLike) -> dict[str, Any]:
        """Move and count. It gives the request that tells the server so."""
        tas = self._tas
        detector = self._detector
        began = tas.virtual_clock()
        tas.move(tuple(self.hkle(loc)[0]))
        travel_time = tas.virtual_clock() - began
        detector.trigger().wait()
        here = np.array([tas.position])
        read_back = np.linalg.lstsq(self._axes.T, here[0] / self._in_mev - self._offset)[0]
        costs = np.full(len(self._nodes), np.inf)
        costs[self._nodes_in_reach] = tas.spectrometer.move_time(here, self.hkle(self._nodes[self._nodes_in_reach]))
        return {
            "locs": [read_back.clip(0, self._lengths).tolist()],
            "counts": [[int(detector.counts.get()), int(detector.monitor.get())]],
            "matrices_ellipses": [self._ellipse(_ROUND_A_POINT)],
            "travel_time": travel_time,
            "counting_time": float(detector.elapsed.get()),
            "travel_cost_grid": self._nodes.tolist(),
            "travel_cost_values": costs.tolist(),
        }

    def send(self, result: dict[str, Any]) -> None:
        self.connection.request("result", **result)
        self.results.append(result)

    def _ellipse(self, radius: float) -> list[list[float]]:
        matrix: list[list[float]] = np.diag((radius * self._lengths) ** -2).tolist()
        return matrix
