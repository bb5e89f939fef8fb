"""The loops that drive a method: compiled, over many seeds, and from Python."""
