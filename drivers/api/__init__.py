"""The REST API for drivers and driver packages, and the base classes that printers.api shares."""
