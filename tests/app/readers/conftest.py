import pytest


@pytest.fixture
def write(tmp_path):
    """Saves text or bytes as a file. In text, " / " ends a line."""

    def write(content, name="data.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.replace(" / ", "\n").encode())
        return path

    return write
