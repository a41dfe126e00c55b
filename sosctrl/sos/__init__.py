"""Sum-of-squares programs. Nothing here knows of control."""
