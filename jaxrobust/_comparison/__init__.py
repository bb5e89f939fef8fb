"""Several methods on several problems: their studies, their true regrets, and what follows from those."""

from jaxrobust._comparison.comparison import Comparison, compare, median_interval
