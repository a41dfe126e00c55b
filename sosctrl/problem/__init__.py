"""The problem as the user states it: parsing, checking and printing."""
