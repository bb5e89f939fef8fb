"""The names under which the command and the runners take plain formatting. It is written in `_text`."""

from jaxrobust._text import layout, wording

columns = layout.columns
number = layout.number
limits_of = wording.limits_of
variables = wording.variables
