"""Modules that earlier releases had in `printers.building`."""
