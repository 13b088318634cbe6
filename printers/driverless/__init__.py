"""Lets clients print without a vendor's driver.

A `Setup` says which formats a printer accepts, from the printer's row alone. It is the one answer
to "Does this printer work without a driver?". `attributes` describes the printer to IPP clients,
and `routing` decides how each of their jobs reaches the device, given the job's `options`. If the
document must be converted, `conversion` passes an `order` to the `converter` in its `sandbox`.
"""
