"""The released name of `printers.maintenance`."""

from printers.maintenance import logger, run_forever, tidy

__all__ = ["logger", "run_forever", "tidy"]
