"""From a problem to its SOS program, and from the solved program to a certificate."""
