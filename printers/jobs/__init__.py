"""The job queue.

    client ─► accept ─► storage and a Job row ─► claim the device ─► convert ─► transport ─► device

A request enters at `_operations`. `_accepting` has `_receiving` store its document (`_documents`)
and then commits its row. A `_sender` runs one `_lane` for each device with work, once `_claims` has
given it that device. A lane makes one `_attempt` at a time, and `_following` watches a job that an
IPP device has taken. Every change of a job goes through the table in `_states`. Beside the
printing, `_counting` counts a job's pages, and `_usage` hands finished jobs to `printers.usage`.
An attempt at a driverless job begins with `_converting`.
"""

from printers.jobs._health import why_unable_to_print
from printers.jobs._help_desk import (
    JobError,
    cancel,
    dismiss,
    move,
    print_test_page,
    remove_documents_of,
    reprint,
    why_unfit,
)
from printers.jobs._operations import perform
from printers.jobs._running import expect_sender_process, run_sender, start_sender_thread
from printers.jobs._tidying import tidy
from printers.jobs._usage import record_usage

__all__ = [
    "JobError",
    "cancel",
    "dismiss",
    "expect_sender_process",
    "move",
    "perform",
    "print_test_page",
    "record_usage",
    "remove_documents_of",
    "reprint",
    "run_sender",
    "start_sender_thread",
    "tidy",
    "why_unable_to_print",
    "why_unfit",
]
