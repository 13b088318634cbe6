"""Byte formats of Web Point-and-Print, IPP and NFC. No Django and no I/O."""
