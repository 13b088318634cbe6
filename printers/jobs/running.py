"""Runs a sender: as a process of its own under `wprn serve`, and elsewhere in a thread."""

import asyncio
import gc
import signal
import threading
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any

import uvloop

from printers.jobs import tidying, usage, waking
from printers.jobs.sender import SCAN_SECONDS, Sender
from printers.runtime.loops import Loop

# How long a stopping sender may take to finish its jobs. This is within the time that `wprn serve`
# gives its processes to end.
_GRACE_SECONDS = 280


def expect_sender_process() -> None:
    """Prepare for `run_sender` in a child process. Call this before forking any child.

    The children inherit the socket through which they wake the sender.
    """
    waking.open_channel()


def run_sender() -> None:
    """Send jobs until SIGTERM or SIGINT, and then finish those that are being sent."""

    async def run() -> None:
        stop = asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
        await _send_until(stop)

    gc.freeze()  # Everything loaded by now is permanent, so the garbage collector can skip it.
    uvloop.run(run())


def start_sender_thread() -> Callable[[], None]:
    """Start a sender in this process, unless it has one. Return a function that stops it."""
    if waking.is_open():
        return lambda: None
    waking.open_channel()
    loop = uvloop.new_event_loop()
    stop = asyncio.Event()
    thread = threading.Thread(
        target=loop.run_until_complete, args=[_send_until(stop)], name="sender", daemon=True
    )
    thread.start()

    def stop_and_wait() -> None:
        if thread.is_alive():
            loop.call_soon_threadsafe(stop.set)
            thread.join()

    # By the time of `atexit`, Python has shut down the thread pools that the sender needs.
    threading._register_atexit(stop_and_wait)  # type: ignore[attr-defined]
    return stop_and_wait


async def _send_until(stop: asyncio.Event) -> None:
    """Run a sender and the housekeeping loops until `stop` is set."""
    sender = Sender()
    finish = asyncio.Event()

    def on_wake() -> None:
        for device_key in set(waking.woken_devices()):
            sender.wake(device_key)

    asyncio.get_running_loop().add_reader(waking.open_channel(), on_wake)
    housekeeping = [asyncio.create_task(each) for each in _housekeeping_loops()]
    running = asyncio.create_task(sender.run(finish))
    await stop.wait()
    for each in housekeeping:
        each.cancel()
    await asyncio.sleep(SCAN_SECONDS)  # One more scan lets a job that was just accepted begin.
    finish.set()
    with suppress(TimeoutError):
        await asyncio.wait_for(running, _GRACE_SECONDS)


def _housekeeping_loops() -> list[Coroutine[Any, Any, object]]:
    sweeper = tidying.Sweeper()
    return [
        Loop("ending overdue jobs", pause=10).run(tidying.end_overdue_jobs_if_any),
        Loop("recording usage", pause=1).run(usage.record_usage_if_any),
        Loop("removing leftover documents", pause=60, stale_after=3600).run(sweeper.sweep),
    ]
