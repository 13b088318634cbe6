"""Printers to and from CSV."""
