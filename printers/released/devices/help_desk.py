"""The released names for testing a device and cancelling a job."""

from asgiref.sync import async_to_sync

from printers import jobs
from printers.database import on_request_thread
from printers.devices.diagnostics import SlowError, check_connection
from printers.models import Job, Printer
from printers.released.devices._bridge import deliver

__all__ = ["SlowError", "cancel", "check_connection", "print_sample"]


def print_sample(printer: Printer, user: str, address: str) -> str:
    """Print a test page at once, and return a message that says how it went."""
    page = jobs.print_test_page(printer, user, address)
    with on_request_thread():
        job = async_to_sync(deliver)(page.job.pk, is_retried=False)
    return f"{page.message} {job.outcome}." if job else page.message


def cancel(job: Job) -> str:
    return jobs.cancel(job)
