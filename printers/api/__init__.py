"""The REST API for printers, jobs, usage, assignments, computers and driver trials."""
