"""Asks devices in the test's own process, and makes up their answers."""

import asyncio

from asgiref.sync import async_to_sync

from printers.devices import polling, probing
from printers.devices.device import SnmpLogin
from printers.models import Printer
from printers.protocol.ipp import Group, values
from printers.protocol.ipp.codes import GroupTag, Tag
from printers.runtime.database import on_request_thread
from printers.status import status_of


class Rounds:
    """Runs a poller's rounds one at a time, with no wait between them."""

    def __init__(self):
        self._poller = polling.DevicePoller()

    def __call__(self, count=1):
        async def one_round():
            await self._poller.keep_polling(0)
            for target in self._poller._targets.values():
                target.due_at = 0
            await self._poller.keep_polling(0.06)
            await asyncio.gather(*self._poller._running)
            await self._poller.keep_polling(0)

        with on_request_thread():
            for _ in range(count):
                async_to_sync(one_round)()
        return status_of(Printer.objects.first())


def described(reasons="none", printer_state=3, **more):
    attributes = {"printer-state-reasons": values(Tag.KEYWORD, *reasons.split())}
    attributes |= {"printer-state": values(Tag.ENUM, printer_state)} if printer_state else {}
    return Group(GroupTag.PRINTER, attributes | {k.replace("_", "-"): v for k, v in more.items()})


def markers(name, level, kind=None, low=None, high=None):
    given = {"names": name, "levels": level, "types": kind, "low_levels": low, "high_levels": high}
    return {
        f"marker_{key}": values(Tag.NAME if isinstance(value, str) else Tag.INTEGER, value)
        for key, value in given.items()
        if value is not None
    }


def probe(address="127.0.0.1", ipp_port=None, **login):
    return asyncio.run(probing.probe(address, ipp_port, SnmpLogin(**login)))
