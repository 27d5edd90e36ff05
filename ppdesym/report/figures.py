"""Making and saving a figure. Matplotlib is an extra, and is imported only here, on use."""

import io
import os
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING

from ppdesym.errors import InputError, printable
from ppdesym.files import check_output, write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FileName = str | os.PathLike[str]

_FORMATS = ("png", "svg", "pdf", "jpg", "jpeg", "webp", "eps", "tif", "tiff")
_DOTS_PER_INCH = 120


def _figure_class() -> "type[Figure]":
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise InputError(
            'a plot needs Matplotlib, which is not installed; run pip install ".[plot]" in a clone of ppdesym, '
            "or pip install matplotlib"
        ) from None
    return Figure


def _format_of(file: FileName) -> str:
    suffix = os.path.splitext(file)[1].removeprefix(".").lower() or "png"
    if suffix not in _FORMATS:
        raise InputError(printable(f"cannot plot to {os.fspath(file)}: end the name in .png, .svg or .pdf"))
    return suffix


def check_plot_file(file: FileName, inputs: Iterable[FileName] = ()) -> None:
    """Raise `InputError` unless a plot can be written to `file`. Call it before long work."""
    if not isinstance(file, str | os.PathLike):
        raise InputError(f"a plot is saved under a file's name, not under a {type(file).__name__}")
    check_output(file, inputs)
    _format_of(file)
    _figure_class()


def new_figure(width: float, height: float) -> "Figure":
    """A figure, sized in inches, that needs no display and that pyplot does not hold on to."""
    figure = _figure_class()(figsize=(width, height), layout="constrained")
    # Jupyter draws figures by itself only once pyplot has been used.
    figure._repr_png_ = lambda: _rendered(figure, "png")  # type: ignore[attr-defined]
    return figure


def save_figure(figure: "Figure", file: FileName, inputs: Iterable[FileName] = ()) -> None:
    write_atomically(file, _rendered(figure, _format_of(file)), inputs)


def _rendered(figure: "Figure", kind: str) -> bytes:
    picture = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in a script that the font lacks
        figure.savefig(picture, format=kind, dpi=_DOTS_PER_INCH)
    return picture.getvalue()
