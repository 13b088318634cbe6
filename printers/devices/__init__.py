"""Talks to printers' devices. Only a printer's own device URI is ever contacted."""
