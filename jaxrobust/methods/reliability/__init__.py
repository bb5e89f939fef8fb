"""Methods for failure probabilities."""
