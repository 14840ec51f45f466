"""Files: matrices and labels in, tables and models out."""

from .labels import read_labels
from .matrices import read_matrix
from .models import load, save

__all__ = ["load", "read_labels", "read_matrix", "save"]
