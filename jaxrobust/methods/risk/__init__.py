"""Methods for risk measures and chance constraints."""
