"""Shared by the export commands: which printers to list, and under which server address."""

from typing import Any

from django.core.management import CommandError, CommandParser

from printers.protocol.errors import FormatError
from printers.runtime import base_urls
from printers.serving import listing
from printers.serving.listing import Listed
from printers.webpnp import servers


def add_arguments(parser: CommandParser) -> None:
    parser.add_argument(
        "--location",
        default="",
        metavar="TEXT",
        help="include only printers with these words, in this order, in their location",
    )
    parser.add_argument(
        "--printer",
        action="append",
        default=[],
        metavar="NAME",
        help="include this printer, even if it has allowed networks (can be repeated)",
    )
    add_base_url_argument(parser)


def add_base_url_argument(parser: CommandParser) -> None:
    parser.add_argument(
        "--base-url",
        metavar="URL",
        help="the server address that clients will use (default: the first of this server's)",
    )


def base_url_in(options: dict[str, Any]) -> str:
    """Return the base URL that --base-url names, or else the server's first."""
    known = servers.target().base_urls
    base_url = str(options["base_url"] or known[0]).rstrip("/")
    if base_url not in known:
        raise CommandError(f"--base-url must be one of this server's addresses: {', '.join(known)}")
    return base_url


def listed_in(options: dict[str, Any], *systems: str) -> tuple[list[Listed], list[str]]:
    """Return the chosen printers that `systems` can use without a driver, and any warnings."""
    try:
        chosen = listing.chosen_printers(options["printer"], options["location"])
    except FormatError as error:
        raise CommandError(str(error)) from error
    listed = listing.usable(chosen, *systems)
    if not listed:
        raise CommandError(
            "None of the chosen printers works without a driver. Each printer's page in the admin "
            "says why. A printer with allowed networks is included only if you name it with "
            "--printer."
        )
    warnings = []
    if left_out := len(chosen) - len(listed):
        warnings.append(f"Printers left out because they need a driver: {left_out}.")
    base_url = base_url_in(options)
    if base_urls.is_local(base_url):
        warnings.append(
            f"Other computers and phones cannot reach {base_url}. Set the server address "
            "(WPRN_BASE_URLS), and export again."
        )
    return listed, [f"Warning: {each}" for each in warnings]
