"""What devices speak besides IPP: their addresses, logins, IDs, LPD and SNMP."""
