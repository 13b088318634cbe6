"""The released name of `printers.wprn_client`."""

from printers.wprn_client import Explained, download, explain, select

__all__ = ["Explained", "download", "explain", "select"]
