"""Opens one archive into a `tree` of files, and reads and writes cabinets. No Django.

Read `kinds` and `containers` first. `zip_file`, `tar` and mostly `cab` are pure Python. The other
formats, `installers` and `msi` need external `programs`.
"""
