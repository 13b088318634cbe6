"""The pages on which people find and install printers."""

from pathlib import Path

# Modules that earlier releases had here can still be imported from here.
__path__.append(str(Path(__file__).parent.parent / "released" / "portal"))
