"""Frames and arrays, turned into ids, targets and a matrix of numbers.

frame → Table.from_frame → Survey.of → Encoding.agree → Encoding.encode
"""

from fedmix.schema.cells import ids_as_text
from fedmix.schema.columns import client_ids, has_column, target_values
from fedmix.schema.encoding import Encoding
from fedmix.schema.survey import Survey
from fedmix.schema.table import Table
from fedmix.schema.target import Target, TargetSurvey
from fedmix.schema.text import plain_text

__all__ = [
    "Encoding",
    "Survey",
    "Table",
    "Target",
    "TargetSurvey",
    "client_ids",
    "has_column",
    "ids_as_text",
    "plain_text",
    "target_values",
]
