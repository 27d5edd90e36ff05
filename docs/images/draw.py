"""Redraws the manual's pictures by running the examples of the pages that show them. Needs the `dev` extra."""

import shutil
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "tests" / "support"))

from doc_examples import PAGES, pictures, run_page

if __name__ == "__main__":
    for page in filter(pictures, PAGES):
        with tempfile.TemporaryDirectory() as folder:
            list(run_page(page.read_text(encoding="utf-8"), Path(folder)))
            for picture in pictures(page):
                shutil.copyfile(Path(folder, picture.name), picture)
                print(picture)
