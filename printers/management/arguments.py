"""Finds the printers, driver packages and jobs that commands' arguments name."""

from typing import Any

from django.core.management import CommandError, CommandParser

from drivers.management.base import RefusingCommand, printable
from drivers.models import DriverPackage
from printers.jobs import help_desk
from printers.models import Job, Printer


def named_printer(name: str) -> Printer:
    if printer := Printer.objects.named(name).first():
        return printer
    raise CommandError(printable(f'There is no printer "{name}". Check the name.'))


def named_package(name: str) -> DriverPackage:
    """Return the driver package with this file name or number."""
    found = list(DriverPackage.objects.filter(name__iexact=printable(name)))
    if not found and name.isdecimal():
        found = list(DriverPackage.objects.filter(pk=int(name[:18])))
    if len(found) == 1:
        return found[0]
    known = ", ".join(f"{each.pk} ({each})" for each in found or DriverPackage.objects.all()[:10])
    fault = "Several driver packages are named" if found else "There is no driver package"
    advice = f"Use one of these numbers: {known}." if known else "None has been uploaded yet."
    raise CommandError(printable(f'{fault} "{name}". {advice}'))


class JobCommand(RefusingCommand):
    """Calls `act` for each job that is named. An error for one job does not stop the others."""

    uses_storage = True

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument(
            "numbers",
            nargs="+",
            type=int,
            metavar="JOB",
            help="a job's number, as list_jobs shows it",
        )

    def act(self, job: Job, **options: Any) -> str:
        raise NotImplementedError

    def handle(self, *args: Any, numbers: list[int], **options: Any) -> None:
        refusals = []
        for number in dict.fromkeys(numbers):
            try:
                self.say(self.act(Job.objects.get(pk=number), **options))
            except Job.DoesNotExist:
                refusals.append(
                    f"There is no job {number}. To see the numbers, run `wprn list_jobs`."
                )
            except help_desk.JobError as error:
                refusals.append(str(error))
        if refusals:
            raise CommandError("\n".join(map(printable, refusals)))
