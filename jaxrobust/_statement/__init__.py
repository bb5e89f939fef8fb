"""The problem statement: sets, distributions, risk measures and their scaling to the unit cube."""
