"""What a solve returns, in the user's units and symbols."""
