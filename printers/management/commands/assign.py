from typing import Any

from django.core.management import CommandError, CommandParser

from drivers.management.base import RefusingCommand, printable
from printers.agent import assigning
from printers.models import Assignment, Printer
from printers.protocol.windows.targets import Kind


class Command(RefusingCommand):
    help = "Assign a printer to PCs that run the agent, or remove an assignment."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("printer", help="the printer's name")
        target = parser.add_mutually_exclusive_group(required=True)
        target.add_argument(
            "--everyone", action="store_const", const="", help="every PC that runs the agent"
        )
        target.add_argument(
            "--network",
            metavar="NETWORK",
            help="PCs in a network such as 10.1.0.0/16, or a range such as 10.1.0.1-10.1.0.99",
        )
        target.add_argument(
            "--computer", metavar="PATTERN", help="PCs with this name; * and ? are wildcards"
        )
        target.add_argument(
            "--group", metavar=r"DOMAIN\NAME", help="a Windows group of computers or users"
        )
        target.add_argument(
            "--ou",
            metavar="DN",
            help="PCs in or below an organizational unit, such as OU=Sales,DC=example,DC=com",
        )
        target.add_argument(
            "--entra-group",
            dest="entra",
            metavar="ID_OR_NAME",
            help="an Entra ID group of users or devices",
        )
        parser.add_argument("--default", action="store_true", help="make it the default printer")
        parser.add_argument(
            "--offer",
            action="store_true",
            help="make it optional: the agent installs only the driver, and users add the printer "
            "from the portal",
        )
        parser.add_argument("--remove", action="store_true", help="remove this assignment")

    def handle(self, *args: Any, **options: Any) -> None:
        if not (printer := Printer.objects.named(options["printer"]).first()):
            raise CommandError(
                printable(f'There is no printer "{options["printer"]}". Add it first.')
            )
        kind = next(each for each in Kind if options.get(each) is not None)
        wanted = Assignment(
            kind=kind,
            target=options[kind],
            is_default=options["default"],
            is_offer=options["offer"],
        )
        if not options["remove"]:
            is_new = assigning.assign([printer], wanted)
            when = "now" if is_new else "already"
            verb = "optional for" if wanted.is_offer else "assigned to"
            role = " as the default" if wanted.is_default else ""
            self.say(f"{printer} is {when} {verb} {wanted.audience}{role}.")
            wanted.printer = printer
            self.say(*filter(None, [assigning.make_only_default(wanted)]))
            self.say(*filter(None, [wanted.caution]))
        elif assigning.unassign(printer, wanted):
            self.say(f"{printer} is no longer assigned to {wanted.audience}.")
        else:
            others = ", ".join(each.audience for each in printer.assignments.all()[:10]) or "nobody"
            self.say(
                f"{printer} was not assigned to {wanted.audience}. It is assigned to {others}."
            )
