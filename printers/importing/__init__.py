"""Imports lists of printers and old print servers, and exports lists.

`sources` recognizes a file. `reading` turns a list into a sheet, as do `cups`, `group_policy` and
`server_export` for their formats, and `headings` decides what each column means. `rows` turns a
sheet into printers, with `ports` for devices' addresses and `field_text` for the other cells.
"""
