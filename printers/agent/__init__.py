"""Installs printers on PCs, through an agent that is deployed once.

The agent checks in every hour. The server answers with a *plan*: the printers and drivers that the
PC should have, signed with the agent key.

    assigning   adds and removes assignments
    fleet       caches the assignments and their printers in each web process
    check_in    parses what a PC sends
    plans       decides what a PC gets, and explains why
    installs    describes a printer and its driver for a plan
    reports     stores what PCs report
    lookup      describes a PC from what staff enter
    standing    says whether a PC is up to date
    packaging   makes the agent installer from the sources in `pc/`
"""
