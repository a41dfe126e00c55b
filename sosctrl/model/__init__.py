"""The problem in exact polynomial form: enclosed, lifted and scaled. The checker relies on this."""
