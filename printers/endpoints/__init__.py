"""What the views in printers.views do, and the short cut by which `wprn serve` reaches them.

The work is in `selection`, `download`, `ipp` and `describe`, which take a request and return a
response. They find printers in a `directory` and write to a `journal`. `http` has their requests
and responses. `routing` tells from the URLconf which requests are theirs, and `application` hands
those straight to the views, through an ASGI `exchange`.
"""
