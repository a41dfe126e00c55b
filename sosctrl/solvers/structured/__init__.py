"""An interior-point method on the sampled form of an SOS program."""
