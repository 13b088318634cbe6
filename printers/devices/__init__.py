"""Talks to printers' devices. Only a printer's own device, or one that staff name, is contacted.

`device` holds a device's address and login, and `link` is a connection to a device. `transports`
sends jobs. `polling` has `observing` ask devices for their state, which `statuses` stores.
Three modules serve staff: `probing` asks a device what it is, `matching` finds drivers for a
device, and `diagnostics` tests a device.
"""
