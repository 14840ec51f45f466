"""Files: matrices and labels in, tables and models out."""

from functools import partial

from .._moved import old_module
from .readers.labels import read_labels, read_sheet
from .readers.matrices import read_matrix
from .saving.files import load, save

__all__ = ["load", "read_labels", "read_matrix", "read_sheet", "save"]

__getattr__ = partial(old_module, __name__)
