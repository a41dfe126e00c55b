"""The moves that make the next program stronger. A new one is a new file here, with a subclass of ``Move``."""
