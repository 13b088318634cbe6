import json
from ipaddress import ip_address
from typing import Any

from django.core.management import CommandParser

from drivers.management.base import RefusingCommand, printable
from printers.agent import plans
from printers.agent.lookup import look_up
from printers.protocol.windows.targets import Pc


class Command(RefusingCommand):
    help = "Show which printers a PC would get from the agent, and why."
    prints_data = True

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument(
            "--computer",
            required=True,
            metavar="NAME",
            help="the PC's name; with no other option, the PC's last check-in is used",
        )
        parser.add_argument("--address", type=ip_address, metavar="IP", help="the PC's IP address")
        parser.add_argument(
            "--group",
            action="append",
            metavar=r"DOMAIN\NAME",
            help="a group of the PC or its user, or an Entra group's name (can be repeated)",
        )
        parser.add_argument(
            "--dn",
            default="",
            help="the PC's distinguished name, such as CN=PC-1,OU=Sales,DC=example,DC=com",
        )
        parser.add_argument(
            "--architecture",
            choices=["amd64", "arm64", "x86"],
            help="the PC's processor (amd64 is x64)",
        )
        parser.add_argument(
            "--protected", action="store_true", help="the PC is in protected print mode"
        )
        parser.add_argument("--json", action="store_true", help="write JSON")

    def handle(self, *args: Any, computer: str, dn: str, **options: Any) -> None:
        pc = Pc(computer, str(options["address"] or ""), dn, tuple(options["group"] or ()))
        found = look_up(pc, architecture=options["architecture"], is_protected=options["protected"])
        pc = found.pc
        lines, barred = plans.explain(found)
        if options["json"]:
            result = {
                "printers": [line._asdict() for line in lines],
                "not_allowed": barred,
            }
            for warning in found.warnings:
                self.stderr.write(printable(f"Warning: {warning}"))
            return self.stdout.write(json.dumps(result, indent=2))
        self.say(*(f"Warning: {each}" for each in found.warnings))
        self.say(*(f"{line.name}: {line.why} {line.problem}".strip() for line in lines))
        if pc.address:
            cause = f"its allowed networks do not include {pc.address}"
        elif found.is_behind_proxy:
            cause = "it has allowed networks, and a proxy hides the PC's address"
        else:
            cause = "it has allowed networks. To check them, use --address"
        self.say(*(f"{name} is left out, because {cause}." for name in barred))
        if not lines:
            self.say(f"{computer} gets no printer.")
