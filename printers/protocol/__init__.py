"""Byte formats, with no Django and no I/O."""
