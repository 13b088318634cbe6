"""Talks to printers' devices. Only a printer's own device, or one that staff name, is contacted.

`device` and `link` are a device and a connection to it. `ipp_device`, `socket_device` and
`lpd_device` send it a job. `ipp_jobs` and `socket_jobs` answer clients' job operations, and keep
their records through `jobs`. `status` and `snmp_status` poll, the latter through `snmp`. For
staff, `probing` asks what a device is, `matching` finds its drivers, and `help_desk` tests it.
"""
