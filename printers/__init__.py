"""Printers, their jobs and devices, and everything that clients ask of them."""

from pathlib import Path

# Modules that earlier releases had here can still be imported from here.
__path__.append(str(Path(__file__).parent / "released"))
