"""Evolution strategies, for functions that are cheap, noisy or rugged."""
