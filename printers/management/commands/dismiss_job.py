from typing import Any

from printers.jobs import help_desk
from printers.management.arguments import JobCommand
from printers.models import Job


class Command(JobCommand):
    help = "Dismiss jobs that failed or may not have printed, and delete their documents."

    def act(self, job: Job, **options: Any) -> str:
        return help_desk.dismiss(job)
