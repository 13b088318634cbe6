import json
from pathlib import Path
from typing import Any

from django.core.management import CommandParser

from drivers.inf.analysis import analyse
from drivers.inf.inf_warnings import some
from drivers.inf.report import report
from drivers.inf.unpacking import unpack
from drivers.management.base import RefusingCommand, add_source_arguments, package_at
from drivers.rechecks import site_roots


class Command(RefusingCommand):
    help = "Show a driver package's models and whether it will install, without storing it."
    needs_database = False

    def add_arguments(self, parser: CommandParser) -> None:
        add_source_arguments(parser)
        parser.add_argument(
            "--json", action="store_true", help="print the results of all checks as JSON"
        )

    def handle(self, *args: Any, path: Path, **options: Any) -> None:
        with unpack(package_at(path), code_page=options["code_page"]) as tree:
            findings = analyse(tree, site_roots()).as_json()
        if options["json"]:
            self.stdout.write(json.dumps(findings, indent=2))
            return
        for section in report(findings):
            self.say(section.title)
            for label, values in section.rows:
                is_shown_in_full = label in ("Models", "Missing") or options["verbosity"] > 1
                self.say(f"  {label}: {some(values, len(values) if is_shown_in_full else 12)}")
        self.say(*(f"Warning: {warning}" for warning in findings["warnings"]))
