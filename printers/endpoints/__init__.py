"""Selection, download and IPP, as an ASGI application in front of Django.

These are not Django views. Django reads a whole request before its view runs, and a print job
must stream. Its middleware would also answer some protocol requests with a redirect.
"""
