"""What a job found, as plain values in the user's units: v, the laws, the moments and the figures."""
