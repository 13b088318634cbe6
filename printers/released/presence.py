"""This module is now `printers.building.server_heartbeat`."""

from printers.building.server_heartbeat import announce, logger

__all__ = ["announce", "logger"]
