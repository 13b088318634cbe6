"""Printers, their jobs and devices, and everything that clients ask of them."""
