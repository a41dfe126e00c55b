"""v, the moments and the feedback laws, in the user's units."""
