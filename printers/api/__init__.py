"""The REST API for printers, assignments and computers."""
