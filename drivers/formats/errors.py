class PackageError(Exception):
    """A package cannot be used. The message is for staff: it names the cause and the cure."""


class CannotOpenError(PackageError):
    """A file is no container that we can open here. Harmless when it is not the driver itself."""


class NotInstalledError(CannotOpenError):
    """This server lacks the program that would open a container."""


class PlainProgramError(CannotOpenError):
    """A program shows no sign of holding other files."""


class UnreadableError(PackageError):
    """A container is damaged or encrypted."""


def damaged(what: str, detail: object) -> PackageError:
    return UnreadableError(f"{what} is damaged or cut off ({detail}). Download it again.")


def encrypted(what: str) -> PackageError:
    return UnreadableError(
        f"{what} is encrypted. Unpack it with its password and upload a plain zip."
    )


def link_refused(name: str) -> PackageError:
    return PackageError(f"{name!r} is a link or a special file. Replace it with the real file.")
