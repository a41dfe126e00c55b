"""One program at a time, from its plan to its findings; and the best of those so far."""
