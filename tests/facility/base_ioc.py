"""A scaler on EPICS base's own server, for the rule on puts with completion. Run it as a script.

Base has no scaler record, so each field is a record BASE:<field>. Like the real CNT, BASE:CNT completes a put only
when the count ends, and a plain put of 0 ends it.
"""

import asyncio
import threading
import time

from softioc import asyncio_dispatcher, builder, softioc

builder.SetDeviceName("BASE")
numbers = {name: builder.aOut(name, initial_value=0.0) for name in ("TP", "T", "S2", "S3", "PR2", "DLY")}
builder.aOut("FREQ", initial_value=1e7)
builder.longOut("NCH", initial_value=3)
for name in ("G1", "G2", "G3", "CONT"):
    builder.boolOut(name, ZNAM="N", ONAM="Y", initial_value=name == "G1")


async def count(value):
    if not value:
        return
    began = time.monotonic()
    preset = numbers["TP"].get()
    while counting.get_field("VAL") == "Count" and time.monotonic() - began < preset:
        await asyncio.sleep(0.01)
    numbers["T"].set(min(time.monotonic() - began, preset))
    counting.set(0, process=False)


counting = builder.boolOut("CNT", ZNAM="Done", ONAM="Count", on_update=count, always_update=True, blocking=True)
builder.LoadDatabase()
softioc.iocInit(asyncio_dispatcher.AsyncioDispatcher(), enable_pva=False)
print("Serving", flush=True)
threading.Event().wait()
