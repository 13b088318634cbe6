"""Imports lists of printers and old print servers, and exports lists.

`lists` recognizes a file. `reading` turns a list into a sheet, as do `cups`, `group_policy` and
`server_export` for their formats, and `headings` decides what each column means. `rows` turns each
row into a printer, with `ports` for devices' addresses and `field_text` for the other cells. `plan`
checks the whole sheet, and saves it.
"""
