"""Works out what a driver package's INF files install. No Django.

`analysis` reads an unpacked tree and returns `findings`, which the screens call checks. `payload`
writes the driver's files into a cabinet for the driver download.
"""
