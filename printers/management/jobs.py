"""The base class of the commands that act on jobs."""

from typing import Any

from django.core.management import CommandError, CommandParser

from drivers.management.base import RefusingCommand, printable
from printers.jobs import help_desk
from printers.models import Job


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
