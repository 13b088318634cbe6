"""Records and reports who prints how much.

`recording` keeps a row for each finished job, and `readings` one for each device and day. Both add
to the monthly sums in `reports`. `export` writes spreadsheets.
"""
