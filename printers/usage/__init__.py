"""Records and reports who prints how much.

`_recording` keeps a row for each finished job, and `_readings` one for each device and day. Both
add to the monthly sums in `_totals`, from which `_reports` reads. `_export` writes spreadsheets.
"""
