"""Keeps the database and the storage true to each other, through stops, crashes and restores."""
