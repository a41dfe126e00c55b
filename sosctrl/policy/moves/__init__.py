"""The moves that make a track's next program stronger. A new one is a new file here, with a subclass of ``Move``."""
