import pytest

from sparsegain.envs.loading import load_system


@pytest.fixture
def load(tmp_path):
    def load(name, content, **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return load_system(tmp_path / name, **options)

    return load
