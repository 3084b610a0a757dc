import pytest

from gpusketch._cli.files.formats import read_matrix
from gpusketch._cli.files.options import ReadOptions


@pytest.fixture
def read(tmp_path):
    """Reads text or bytes as a file. `read.notes` has what the last call said on stderr."""

    def read(content, columns=None, intercept=False, **options):
        path = tmp_path / "data"
        path.unlink(missing_ok=True)  # an earlier result may still map it
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        notes = []
        try:
            return read_matrix(path, ReadOptions(notes.append, columns, intercept, **options))
        finally:
            read.notes = "\n".join(notes)

    return read
