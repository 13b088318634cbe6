"""Talks to printers' devices. Only a printer's own device, or one that staff name, is contacted.

`device` holds a device's address and login, and `link` is a connection to a device. `transports`
sends jobs. `state` polls devices, by IPP or through `snmp`, and says whether a printer is ready.
Three modules serve staff: `probing` asks a device what it is, `matching` finds drivers for a
device, and `diagnostics` tests a device.
"""
