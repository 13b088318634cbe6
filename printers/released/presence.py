"""The released name of `printers.building.server_heartbeat`."""

from printers.building.server_heartbeat import announce, logger

__all__ = ["announce", "logger"]
