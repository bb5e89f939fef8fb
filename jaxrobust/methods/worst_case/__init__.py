"""Methods for uncertainty that is bounded by a set."""
