"""Text as people and programs write it: encodings, numbers, names and tables."""

from jaxrobust._text import layout, tables, text, wording
from jaxrobust._text.cells import Omitted, Row, Stored, Uncalculated, is_numeric, number_in
from jaxrobust._text.delimited import format_table
from jaxrobust._text.summaries import find_summaries
from jaxrobust._text.tables import NoTable, Table, cell_value, decimal_mark, find_table, heading_key, where
from jaxrobust._text.text import decode, fold, suggestion
