"""Back ends for SOS programs. Each returns Gram matrices and moments; none is trusted."""
