"""Stored formats: text, tables, models and studies."""

from jaxrobust._files import codec, evaluations, tables, text
from jaxrobust._files.evaluations import Evaluation, evaluation, read_csv, write_csv
from jaxrobust._files.models import load_model, save_model
from jaxrobust._files.studies import study
from jaxrobust._files.study_reading import load_study
from jaxrobust._files.text import fold, suggestion
