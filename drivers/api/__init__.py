"""The REST API for drivers and their packages, and what printers.api shares with it."""
