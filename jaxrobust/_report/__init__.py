"""What people read: printed text, figures and the HTML report.

Printing a result imports this room, so matplotlib and Jinja are loaded only where something is drawn or rendered.
"""

from jaxrobust._report import printing
from jaxrobust._report.comparisons import panels, profile, regret
from jaxrobust._report.curve_plots import curve
from jaxrobust._report.limit_states import limit_state
from jaxrobust._report.overviews import overview
from jaxrobust._report.plots import convergence, front, gap, response
from jaxrobust._report.reports import Record, report, write_report
