"""The problem file: a TOML statement of a problem, its simulator and its method."""
