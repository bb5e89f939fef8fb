"""Text as people and programs write it: encodings, numbers, names and delimited tables."""

from jaxrobust._text import tables, text
from jaxrobust._text.tables import (
    NoTable,
    Table,
    cell_value,
    decimal_mark,
    find_table,
    format_table,
    heading_key,
    where,
)
from jaxrobust._text.text import decode, fold, suggestion
