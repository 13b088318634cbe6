"""The byte formats of Web Point-and-Print, IPP, SNMP, LPD and NFC. No Django and no I/O."""
