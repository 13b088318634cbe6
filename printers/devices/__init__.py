"""Talks to printers' devices. Only a printer's own device, or one that staff name, is contacted.

`device` and `link` are a device and a connection to it, and `transports` sends it a job. `state`
polls it, by IPP or through `snmp`, and says whether a printer is ready. For staff, `probing` asks
what a device is, `matching` finds its drivers, and `diagnostics` tests it.
"""

from pathlib import Path

# Modules that earlier releases had here can still be imported from here.
__path__.append(str(Path(__file__).parent.parent / "released" / "devices"))
