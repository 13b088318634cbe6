"""The work behind `printers.views`, and the short cut by which `wprn serve` calls those views.

`selection` (driver requests), `download`, `ipp` and `describe` each take a request and return a
response. They look printers up in `directory`, and log to `journal`. `http` has the helpers for
requests and responses.

`routing` uses the URLconf to recognize the print protocols' requests. `application` passes those
requests straight to the views, wrapped in an ASGI `exchange`.
"""
