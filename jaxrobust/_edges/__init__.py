"""Files, external programs, figures and the command line: the only code with I/O."""
