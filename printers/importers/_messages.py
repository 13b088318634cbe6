"""Messages that several importers share."""

NAME_IS_TAKEN = (
    "Another printer has this name but a different device address. Rename that printer first."
)
