"""Errors on new clients, beside the peers'."""
