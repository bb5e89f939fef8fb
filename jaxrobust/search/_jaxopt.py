"""The only import of jaxopt, which warns that it is unmaintained. Import this module where it is used."""

import warnings

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)
    import jaxopt

__all__ = ["jaxopt"]
