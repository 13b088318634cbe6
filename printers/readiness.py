"""Finds the printers that do not print, although their devices may report that they are ready.

Lists and counts of ready printers leave these out.
"""

from printers.alerts import faults
from printers.models import Printer
from printers.templatetags.printers import serves_nobody


def not_set_up_ids() -> set[int]:
    """Return the printers that have no driver, and are known not to work without one."""
    driverless = Printer.objects.filter(driver=None)
    return {printer.pk for printer in driverless if serves_nobody(printer)}


def unready_ids() -> set[int]:
    """Return the printers that are not set up for printing, or whose jobs are stuck."""
    return not_set_up_ids() | faults.stuck_printer_ids()
