"""Names that earlier releases made public, and that the product itself no longer uses.

Each name is a thin call of the current code. Programs still import these names by their original
paths, because the original packages add these folders to their `__path__`.
"""
