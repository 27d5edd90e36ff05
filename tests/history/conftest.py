import pytest
from past_tables import LONE

from ppdesym.history import load_history


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    file = tmp_path_factory.mktemp("history") / "past.dat"

    def load(content, paths=LONE, horizon=1.0, **options):
        file.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_history(file, paths, horizon, **options)

    return load
