"""Works out what a driver package's INF files install. No Django.

`unpacking` turns an upload into a tree of files. `analysis` reads that tree and returns `findings`,
which the screens call checks. `payload` writes the driver's files into a cabinet.
"""
