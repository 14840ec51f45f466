"""Matrix Market, through SciPy. The format has no names, so they are looked for beside the file."""

from __future__ import annotations

from io import BytesIO

from scipy import io

from ..notes import Unreadable, unsound
from ..source import Source, check_matrix, check_size
from ..table import Table
from . import tenx

_ENTRY_BYTES = 12
_NAME_BYTES = 64


def read(source: Source) -> Table:
    """Read a sparse or a dense matrix."""
    max_bytes = source.options.max_bytes
    # SciPy's parser ends the process on a null byte, a last line with no end, a size of 0, and a file that it seeks in.
    content = source.path.read_bytes().rstrip() + b"\n"
    if 0 in content:
        raise Unreadable("It is a Matrix Market file with binary data in it. Copy or download it again.")
    with unsound("a Matrix Market file"):
        n_rows, n_columns, n_entries, layout, _, _ = io.mminfo(BytesIO(content))
        if not n_rows or not n_columns:
            raise Unreadable(f"It declares an empty matrix, of {n_rows} by {n_columns}. Write it again.")
        if layout == "array":
            check_matrix((n_rows, n_columns), max_bytes)
        else:
            check_size(n_entries * _ENTRY_BYTES + (n_rows + n_columns) * _NAME_BYTES, max_bytes)
        matrix = io.mmread(BytesIO(content), spmatrix=False)
    named = tenx.with_names(matrix, source.origin, source.options)
    return named or Table.of(matrix, None, None, "Matrix Market", all_data=True)
