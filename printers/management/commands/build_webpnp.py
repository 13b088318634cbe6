from typing import Any

from django.core.management import CommandError

from drivers import rechecks
from drivers.management.base import RefusingCommand, printable
from printers.models import Printer
from printers.webpnp import cleanup
from printers.webpnp.builder import Result
from printers.webpnp.tasks import build_everything


class Command(RefusingCommand):
    help = (
        "Prepare every driver download (.webpnp file) that is missing or out of date. "
        "It is safe to run this at any time."
    )
    uses_storage = True

    def handle(self, *args: Any, **options: Any) -> None:
        cleanup.reclaim_room()
        rechecks.renew(for_other_roots=False)
        self.build()
        cleanup.sweep()

    def build(self) -> None:
        total = Printer.objects.count()
        results: list[Result] = []

        def report(batch: list[Result]) -> None:
            for number, (printer, written, error) in enumerate(batch, len(results) + 1):
                if error or written:
                    outcome = f"failed: {error}" if error else f"{written} prepared"
                    self.say(f"[{number}/{total}] {printer}: {outcome}")
            results.extend(batch)

        build_everything(report)
        if failed := [result for result in results if result.error]:
            summary = f"{len(failed)} of {total} printers failed. {failed[0].printer}"
            raise CommandError(printable(f"{summary}: {failed[0].error}"))
        written = sum(result.written for result in results)
        self.say(f"Printers up to date: {len(results)}. Driver downloads prepared: {written}.")
