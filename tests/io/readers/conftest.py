import re
import warnings
from types import SimpleNamespace

import pytest

import torchclust as tc


@pytest.fixture
def write(tmp_path):
    def write(content, name="data.csv"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


@pytest.fixture
def read(write):
    """Read a path, or text or bytes from a file whose name says nothing. Return the data, annotations and notes."""

    def read(source, *arguments, **options):
        path = write(source, "data") if isinstance(source, (str, bytes)) else source
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            data = tc.read_matrix(path, *arguments, **options)
        caught = [
            each for each in caught if not re.search("anndata|pyarrow|Feather V1", f"{each.filename}{each.message}")
        ]
        assert {each.category.__name__ for each in caught} <= {"ReadWarning"}
        notes = "\n".join(str(each.message) for each in caught)
        return SimpleNamespace(data=data, known=tc.annotations_of(data).to_dict("list"), notes=notes)

    return read
