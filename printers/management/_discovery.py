"""What export_profile and export_dns share: which printers they list, and under which address."""

from typing import Any

from django.core.management import CommandError, CommandParser

from printers import base_urls, discovery
from printers.building import servers
from printers.discovery._listing import Listed
from printers.protocol.errors import FormatError


def add_arguments(parser: CommandParser) -> None:
    parser.add_argument("--location", default="", help="only printers with these words there")
    parser.add_argument(
        "--printer",
        action="append",
        default=[],
        metavar="NAME",
        help="include this one, even if it has allowed networks; repeat it for more",
    )
    parser.add_argument("--base-url", help="one of the site's; default: the first")


def base_url_in(options: dict[str, Any]) -> str:
    known = servers.target().base_urls
    if (base_url := str(options["base_url"] or known[0]).rstrip("/")) not in known:
        raise CommandError(f"The site's base URLs are {', '.join(known)}.")
    return base_url


def listed_in(options: dict[str, Any], *systems: str) -> tuple[list[Listed], list[str]]:
    """Return the printers to list, and warnings."""
    try:
        chosen = discovery.chosen_printers(options["printer"], options["location"])
    except FormatError as error:
        raise CommandError(str(error)) from error
    if not (listed := discovery.usable(chosen, *systems)):
        raise CommandError(
            "None of the chosen printers works without a driver. Each printer's page in the admin "
            "says why. A printer with allowed networks is chosen only by --printer."
        )
    warnings = []
    if left_out := len(chosen) - len(listed):
        warnings.append(f"Printers that are left out, because they need a driver: {left_out}.")
    if base_urls.is_local(base_url := base_url_in(options)):
        warnings.append(f"Other devices cannot reach {base_url}. Set WPRN_BASE_URLS.")
    return listed, [f"Warning: {each}" for each in warnings]
