"""Unpacks, checks and repacks driver packages. Nothing here imports Django.

`archives` unpacks an upload into a `tree`. `analysis` reads the tree and returns `findings`, which
the screens call checks. `payload` writes the driver's files into a cabinet for the driver download.
"""
