"""Certificates for people: the closing table, plots and the HTML page."""
