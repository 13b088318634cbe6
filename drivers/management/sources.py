"""The arguments by which commands name a driver package."""

from argparse import ArgumentTypeError
from pathlib import Path

from django.core.management import CommandParser

from drivers.archives.text import code_page_named


def add_source_arguments(parser: CommandParser) -> None:
    parser.add_argument(
        "path",
        type=Path,
        help="the driver package: a folder, an INF file, an archive or an installer",
    )
    parser.add_argument(
        "--code-page",
        type=_code_page,
        default="",
        help="the INF file's code page, such as 932; needed only if model names look garbled",
    )


def package_at(path: Path | str) -> Path:
    """Return the path of the driver package. For an INF file, that is the INF's folder."""
    path = Path(path)
    return path.absolute().parent if path.suffix.lower() == ".inf" and path.is_file() else path


def _code_page(name: str) -> str:
    try:
        return name and code_page_named(name)
    except ValueError as error:
        raise ArgumentTypeError(str(error)) from error
