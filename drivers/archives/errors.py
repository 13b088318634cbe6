class PackageError(Exception):
    """A driver package cannot be used. The message tells staff the cause and the next step."""


class CannotOpenError(PackageError):
    """A file is not an archive that this server can open. That matters only if it is the driver."""


class NotInstalledError(CannotOpenError):
    """This server lacks the program that would open an archive or installer."""


class PlainProgramError(CannotOpenError):
    """A program shows no sign of holding other files."""


class UnreadableError(PackageError):
    """An archive or installer is damaged or encrypted."""


def damaged(what: str, detail: object) -> PackageError:
    # `drivers.rechecks` compares this text with stored warnings: see `inf_warnings`.
    return UnreadableError(f"{what} is damaged or cut off ({detail}). Download it again.")


def encrypted(what: str) -> PackageError:
    return UnreadableError(
        f"{what} is encrypted. Unpack it with its password and upload a plain zip."
    )


def link_refused(name: str) -> PackageError:
    return PackageError(f"{name!r} is a link or a special file. Replace it with the real file.")
