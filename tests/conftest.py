import os
from pathlib import Path

from hypothesis import settings

# Keep compiled kernels out of the user's own cache, yet share them between test processes and runs.
os.environ.setdefault("PPDESYM_CACHE_DIR", str(Path(__file__).parent.parent / ".pytest_cache" / "kernels"))

settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")
