"""Whether Windows will believe a catalog's signature. Nothing is fetched, so revocation is unseen.

`verdict` judges a catalog. It checks each signature with `signers`, and finds its way to one of
the `roots` with `chains`. `outcome` says what follows.
"""
