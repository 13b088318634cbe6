"""The format of the server's log."""

import logging
import re

_BREAKS_A_LINE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")


class OneLineFormatter(logging.Formatter):
    """Keeps a record, with its traceback and whatever a client sent, on one line."""

    def __init__(self) -> None:
        super().__init__("{asctime} {levelname} {name} {message}", "%Y-%m-%dT%H:%M:%S%z", "{")

    def format(self, record: logging.LogRecord) -> str:
        return _BREAKS_A_LINE.sub(lambda found: ascii(found[0])[1:-1], super().format(record))
