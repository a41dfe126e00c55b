"""Dense linear algebra that is recorded once, and then replayed on all cores without the interpreter."""
