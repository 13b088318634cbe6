"""The program that converts one document. It runs only in the sandbox, and loads no Django.

`sources` opens any document as a PDF. `layout` places its pages on sheets, with their
`annotations` and form `fields`. `renderers` draw the sheets, `languages` adds what the device
needs around them, and meanwhile `damage` looks for what would print blank without an error.
"""
