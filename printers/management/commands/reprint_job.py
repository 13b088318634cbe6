from typing import Any

from printers import jobs
from printers.management._jobs import JobCommand
from printers.models import Job


class Command(JobCommand):
    help = "Reprint jobs that failed or may not have printed."

    def act(self, job: Job, **options: Any) -> str:
        return jobs.reprint(job)
