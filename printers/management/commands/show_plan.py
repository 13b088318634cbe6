import json
from ipaddress import ip_address
from typing import Any

from django.core.management import CommandParser

from drivers.management.base import RefusingCommand, printable
from printers.deployment import plans
from printers.deployment._lookup import look_up
from printers.protocol.targets import Pc


class Command(RefusingCommand):
    help = "Say which printers a PC would get from the agent, and why."
    prints_data = True

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("--computer", required=True, metavar="NAME")
        parser.add_argument("--address", type=ip_address, metavar="IP")
        parser.add_argument("--group", action="append", metavar="G", help="give it once for each")
        parser.add_argument("--dn", default="", help="the computer's distinguished name")
        parser.add_argument("--architecture", choices=["amd64", "arm64", "x86"])
        parser.add_argument("--json", action="store_true")

    def handle(self, *args: Any, computer: str, dn: str, **options: Any) -> None:
        pc = Pc(computer, str(options["address"] or ""), dn, tuple(options["group"] or ()))
        found = look_up(pc)
        pc = found.pc
        lines, barred = plans.explain(pc, options["architecture"] or found.architecture)
        if options["json"]:
            told = {
                "printers": [line._asdict() for line in lines],
                "not_allowed": barred,
            }
            for warning in found.warnings:
                self.stderr.write(printable(f"Warning: {warning}"))
            return self.stdout.write(json.dumps(told, indent=2))
        self.say(*(f"Warning: {each}" for each in found.warnings))
        self.say(*(f"{line.name}: {line.why} {line.problem}".strip() for line in lines))
        cause = (
            "does not allow this address" if pc.address else "has allowed networks; give --address"
        )
        self.say(*(f"Not {name}: it {cause}." for name in barred))
        if not lines:
            self.say(f"{computer} gets no printer.")
