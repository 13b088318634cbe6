"""What Windows sends and reads: Web Point-and-Print's files, settings, and NFC records."""
