import pytest


@pytest.fixture
def write(tmp_path):
    """Save text or bytes as a file. In text, a slash between spaces ends a line."""

    def save(content, name="table.csv"):
        if isinstance(content, str):
            content = (content.replace(" / ", "\n") + "\n").encode()
        (tmp_path / name).write_bytes(content)
        return tmp_path / name

    return save
