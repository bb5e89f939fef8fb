"""Files: tables of evaluations, the problem file, and the stored formats."""

from jaxrobust._files import codec, evaluations, old_versions
from jaxrobust._files.evaluations import Evaluation, evaluation, read_csv, write_csv
from jaxrobust._files.models import load_model, save_model
from jaxrobust._files.problem_file import method_names
from jaxrobust._files.problem_file.reading import ProblemFile, campaign_path, load_problem, read_problem_file
from jaxrobust._files.problem_file.variable_tables import numbers_in_file
from jaxrobust._files.schema.statement import statement_from_schema, statement_to_schema
from jaxrobust._files.stored_presets import as_saved
from jaxrobust._files.stored_scales import on_stored_scales, problem_as_saved
from jaxrobust._files.study_files import (
    HEADER,
    load_study,
    new_header,
    read_header,
    read_runs,
    stored_statement,
    write_runs,
)
