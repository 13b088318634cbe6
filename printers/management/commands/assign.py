from typing import Any

from django.core.management import CommandError, CommandParser

from drivers.management.base import RefusingCommand, printable
from printers.deployment import assigning
from printers.models import Assignment, Printer
from printers.protocol.targets import Kind


class Command(RefusingCommand):
    help = "Give a printer to PCs that run the agent, or take it back."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("printer")
        target = parser.add_mutually_exclusive_group(required=True)
        target.add_argument("--everyone", action="store_const", const="")
        target.add_argument("--network", metavar="CIDR", help="or a range: FIRST-LAST")
        target.add_argument(
            "--computer", metavar="PATTERN", help="a name, with * and ? as wildcards"
        )
        target.add_argument("--group", metavar=r"DOMAIN\NAME", help="of computers or of users")
        target.add_argument("--ou", metavar="DN", help="with all below it")
        target.add_argument(
            "--entra-group", dest="entra", metavar="ID_OR_NAME", help="of users or of devices"
        )
        parser.add_argument("--default", action="store_true", help="make it the default printer")
        parser.add_argument("--offer", action="store_true", help="install only its driver")
        parser.add_argument("--remove", action="store_true", help="take this assignment back")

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
            role = " as the default" if wanted.is_default else ""
            verb = "offered" if wanted.is_offer else "assigned"
            self.say(
                f"{printer} is {'now' if is_new else 'already'} {verb} to {wanted.audience}{role}."
            )
            wanted.printer = printer
            self.say(*filter(None, [assigning.make_only_default(wanted)]))
            self.say(*filter(None, [wanted.caution]))
        elif assigning.unassign(printer, wanted):
            self.say(f"{printer} no longer goes to {wanted.audience}.")
        else:
            others = ", ".join(each.audience for each in printer.assignments.all()[:10]) or "nobody"
            self.say(f"{printer} was not assigned to {wanted.audience}. It goes to {others}.")
