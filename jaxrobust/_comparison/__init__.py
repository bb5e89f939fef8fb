"""Several methods on several problems: their studies, their true regrets, and what follows from those."""

from jaxrobust._comparison.comparison import Comparison, method_names
from jaxrobust._comparison.running import compare
from jaxrobust._comparison.statistics import median_interval
