"""Imports and exports lists of printers.

`reading` turns a CSV file or a `workbook` into rows, and `headings` decides what each column means.
`importing` turns the rows into printers, using `ports` to find each device's address and
`field_text` to parse the other cells. `writing` exports printers as CSV.
"""
