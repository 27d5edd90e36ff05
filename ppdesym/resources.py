"""Where the grammar and the gallery are."""

from pathlib import Path


def data_folder(name: str) -> Path:
    """The folder `grammar` or `specs`: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parent
    beside = package.parent / name
    shipped = package / "_data" / name
    return shipped if shipped.is_dir() else beside
