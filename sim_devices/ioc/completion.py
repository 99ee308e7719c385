"""Puts with completion, as EPICS base's server treats them. caproto's own server would run them side by side."""

import asyncio
from collections import defaultdict
from collections.abc import Awaitable, Callable
from typing import Any

from caproto import CAStatus, ChannelInteger, WriteNotifyRequest
from caproto.asyncio.server import Context, VirtualCircuit

_STALL_SECONDS = 60.0  # after which EPICS base gives the earlier put up


class _Circuit(VirtualCircuit):
    """One client's connection."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._command: Any = None
        self._open_puts: dict[int, tuple[asyncio.Task[None], int]] = {}  # by channel, each with its request's id

    async def _process_command(self, command: Any) -> Any:
        if isinstance(command, WriteNotifyRequest):
            await self._wait_for_earlier_put(command.sid)
        self._command = command
        return await super()._process_command(command)

    async def _wait_for_earlier_put(self, sid: int) -> None:
        """Nothing else that this client sends is answered meanwhile."""
        earlier, request = self._open_puts.get(sid, (None, 0))
        if earlier is None or earlier.done():
            return
        await self.context.stalls.write(self.context.stalls.value + 1)
        await asyncio.wait([earlier], timeout=_STALL_SECONDS)
        if earlier.cancel():
            await self.send(self.circuit.channels_sid[sid].write(ioid=request, status=CAStatus.ECA_PUTCBINPROG))

    async def _start_write_task(self, handle_write: Callable[[], Awaitable[None]]) -> None:
        command = self._command
        if not isinstance(command, WriteNotifyRequest):
            await super()._start_write_task(handle_write)
            return
        record = self.circuit.channels_sid[command.sid].name.partition(".")[0]

        async def in_turn() -> None:
            async with self.context.turns[record]:
                await handle_write()

        self._open_puts[command.sid] = self.tasks.create(in_turn()), command.ioid


class CompletionContext(Context):
    """A server on which a put with completion waits behind any other to the same record.

    If both came over one channel, that client's whole connection stalls.

    Parameters
    ----------
    pvdb : dict
        What to serve, by name.
    interfaces : list of str
        The addresses to listen on.
    stalls : ChannelInteger
        Counts the stalls.
    """

    CircuitClass = _Circuit

    def __init__(self, pvdb: dict[str, Any], interfaces: list[str], stalls: ChannelInteger) -> None:
        super().__init__(pvdb, interfaces)
        self.stalls = stalls
        self.turns: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)
