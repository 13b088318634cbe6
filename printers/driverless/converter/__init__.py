"""The program that converts one document. It runs only in the sandbox, and loads no Django.

`sources` opens any document as a PDF. `layout` places its pages on sheets, with their `annotations`
and form `fields`. For a raster device, the `viewer` draws the sheets. For any other, `renderers`
and `languages` write them, and the viewer checks the sides that a `survey` picks. Meanwhile
`damage` looks for what would print blank with no error. `program` runs these steps.
"""
