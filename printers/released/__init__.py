"""Names that earlier releases made public, and that the product itself no longer uses.

Each is a thin call of today's code. Programs import them from where they always were.
"""
