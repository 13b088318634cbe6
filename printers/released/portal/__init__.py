"""Modules that earlier releases had in `printers.portal`."""
