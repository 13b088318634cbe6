"""Unpacks uploads into a `tree` of files, and reads and writes cabinets. No Django."""
