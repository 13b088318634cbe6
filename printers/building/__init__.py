"""Makes the stored .webpnp files match the printers."""
