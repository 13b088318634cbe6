"""Printers to and from lists.

`reading` makes rows of CSV or of a `workbook`, with the meaning of their `headings`. `importing`
turns rows into printers, with devices from `ports`. `writing` exports.
"""
