"""The pages on which people find and install printers."""
