class FormatError(ValueError):
    """Input does not fit a format. The message says why, in words for people."""
