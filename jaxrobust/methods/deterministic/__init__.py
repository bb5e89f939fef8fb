"""Methods for problems without uncertainty."""
