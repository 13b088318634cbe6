"""Decides whether Windows will trust a catalog's signature.

`trust` judges a catalog. It verifies each signature with `signers`, and looks for a chain of
certificates to one of the `roots`. `outcome` words the result. Nothing is fetched from the network,
so a revoked certificate is not noticed.
"""
