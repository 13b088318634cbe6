"""What clients' programs talk to: the work behind `printers.views`, and the agent's views.

`selection` (driver requests), `download`, `ipp`, `describe`, `listing` and `agent` each take a
request and return a response. They look printers up in `directory`, and log to `journal`. Each
process has one of both. `http` has the helpers for requests and responses, and `proxies` decides
whose address a request has.

`routing` uses the URLconf to recognize the print protocols' requests. Under `wprn serve`,
`application` passes those requests straight to the views, wrapped in an ASGI `exchange`.
"""
