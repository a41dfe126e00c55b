"""Bound tightening: the boxes and variables on which a relaxation is built, and the steps that prove them."""
