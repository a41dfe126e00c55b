"""Finding a law, a set that it keeps to and a ceiling on its cost, with their proofs. Nothing here is trusted."""
