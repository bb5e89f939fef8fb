"""Figures and the HTML report."""

from jaxrobust._report.comparisons import panels, profile, regret
from jaxrobust._report.plots import convergence, front, limit_state, overview, response
from jaxrobust._report.reports import Record, report, write_report
