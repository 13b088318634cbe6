"""Helpers for tests that print without a driver."""

from printers.models import Job
from printers.protocol.documents.formats import PDF
from printers.protocol.documents.media import PAPERS
from printers.protocol.ipp import Group, values
from printers.protocol.ipp.codes import GroupTag, Operation, Tag

A4, LETTER = PAPERS["A4"], PAPERS["Letter"]
LONG_EDGE, SHORT_EDGE = "two-sided-long-edge", "two-sided-short-edge"


def options(**given):
    def typed(value):
        tag = Tag.INTEGER if isinstance(value, int) else Tag.KEYWORD
        return value if isinstance(value, list) else values(tag, value)

    return [Group(GroupTag.JOB, {n.replace("_", "-"): typed(v) for n, v in given.items()})]


def send(queue, printer, document, media_type=PDF, **given):
    job = queue.add(printer, document, document_format=media_type, groups=options(**given))
    queue.run()
    return Job.objects.get(pk=job.pk)


def offered(queue, printer, version=(2, 0)):
    answer = queue.call(printer, Operation.GET_PRINTER_ATTRIBUTES, version=version)
    return answer.group(GroupTag.PRINTER)


def sent_to(ipp_device):
    return [each for each in ipp_device.requests if each.code == Operation.PRINT_JOB][-1]
