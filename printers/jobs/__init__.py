"""The job queue.

    client ─► accept ─► storage and a Job row ─► claim the device ─► convert ─► transport ─► device

A job passes through these modules:

1. `_operations` answers the client's IPP request.
2. `_accepting` has `_receiving` store the document (see `_documents`), and then commits the Job.
3. `_sender` finds the devices that have jobs, and runs a `_lane` for each. A lane is the task that
   serves one device. It first locks the device through `_claims`.
4. The lane makes one `_attempt` at a time to send a job. For a driverless job, the attempt begins
   with `_converting`. `_counting` counts the pages while the job prints.
5. `_following` polls an IPP device until the device says what has become of the job.
6. `_usage` hands finished jobs to `printers.usage`.

Every change of a job goes through the table in `_states`.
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
