"""Stored formats: text, tables, models and studies."""

from jaxrobust._files import codec, tables, text
from jaxrobust._files.models import load_model, save_model
from jaxrobust._files.studies import study
from jaxrobust._files.tables import Evaluation, evaluation, read_csv, value_names, write_csv
from jaxrobust._files.text import fold, suggestion
