"""Certificates and their checker, which uses no solver and nothing of the relaxation."""
