"""These modules are imported as `printers.devices.NAME`."""
