"""Figures and the HTML report."""

from jaxrobust._report.plots import convergence, limit_state, overview, response
from jaxrobust._report.reports import report
