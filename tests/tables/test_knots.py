"""A curve or a surface is read as people save it, or refused with its place."""

import datetime
import gzip

import numpy as np
import pytest

from ppdesym import InputError
from ppdesym.tables.files import read_file
from ppdesym.tables.knot_layout import KnotLayout
from ppdesym.tables.knot_objects import read_object
from ppdesym.tables.knots import read_table

ORIGIN = datetime.date(2025, 1, 1)
CURVE = [[0.2, 1.0, 2.0]], [0.045, 0.04, 0.035]
SURFACE = [[0.2, 1.0], [80, 100, 1200]], [[0.3, 0.2, 0.1], [0.35, 0.25, 0.15]]
POINTS = [(t, k, SURFACE[1][i][j]) for j, k in enumerate(SURFACE[0][1]) for i, t in enumerate(SURFACE[0][0])]
POINT_ROWS = "".join(f"{t},{k},{value}\n" for t, k, value in POINTS)


@pytest.fixture
def read(tmp_path):
    def read(content, labels):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(read_file(path, layout=KnotLayout(len(labels))), labels, ORIGIN)

    return read


def assert_holds(table, knots, values):
    for found, expected in zip(table.knots, knots, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-14)
    np.testing.assert_allclose(table.values, values, rtol=1e-14)


@pytest.mark.parametrize(
    "content",
    [
        "0.2,0.045\n1,0.04\n2,0.035",
        "Tenor,Rate\n2Y,3.5%\n73D,4.50 %\n12m,4%\n",
        "Tenor,Rate (%)\n73 days,4.5%\n1 Yr,4%\n24 Mo,3.5%\n",
        "USD curve 2025\nAs of,2025-01-01\n\nDate,Rate\n2025-03-15,0.045\n2026-01-01,0.04\n2Y,0.035\n\nSource: desk\n",
        "Laufzeit;Zins\r\n15.03.2025;4,5%\r\n01.01.2026;4,0%\r\n01.01.2027;3,5%\r\n".encode("utf-16"),
        "date\trate\n20250315\t0.045\n20260101\t0.04\n20270101\t0.035\n",
        "# t rate\n2.0e-01 4.5e-02\n1.0e+00 4.0e-02\n2.0e+00 3.5e-02\n",
        ",t,rate\n0,0.2,0.045\n1,1,0.04\n2,2,0.035\n",
        ",0\n0.2,0.045\n1,0.04\n2,0.035\n",
        ",,t,rate,\n,,0.2,0.045,\n,,1,0.04,\n,,2,0.035,\n",
        gzip.compress(b"t,rate\n0.2,0.045\n1,0.04\n2,0.035", mtime=0),
    ],
)
def test_a_curve(read, content):
    assert_holds(read(content, "t"), *CURVE)


@pytest.mark.parametrize(
    "content",
    [
        "t,80,100,1200\n0.2,0.3,0.2,0.1\n1,0.35,0.25,0.15\n",
        ',"1,200",100,80\n1Y,15%,25%,35.0%\n73D,10.0%,20%,30%\n',
        "Volatility\n,Strike,Strike,Strike\nExpiry \\ K,80,100,1200\n0.2,0.3,0.2,0.1\n1,0.35,0.25,0.15\n",
        "K,80,100,1200\nt,,,\n0.2,0.3,0.2,0.1\n1,0.35,0.25,0.15\n",
        "t,80,100,1200\nyears,vol,vol,vol\n0.2,0.3,0.2,0.1\n1,0.35,0.25,0.15\n",
        "80 100 1200\n0.2 0.3 0.2 0.1\n1 0.35 0.25 0.15\n",
        "t;80;100;1.200\n0,2;0,3;0,2;0,1\n1;0,35;0,25;0,15\n",
        ",t,80,100,1200\n0,0.2,0.3,0.2,0.1\n1,1,0.35,0.25,0.15\n",
        "expiry,strike,vol\n" + POINT_ROWS,
        POINT_ROWS,
    ],
)
def test_a_surface(read, content):
    assert_holds(read(content, "tS"), *SURFACE)


def test_three_columns_are_a_grid_if_their_headings_say_so(read):
    assert_holds(read("t,80,100\n0,1,2\n1,3,4\n", "tS"), [[0, 1], [80, 100]], [[1, 2], [3, 4]])


@pytest.mark.parametrize(
    ("content", "labels", "phrase"),
    [
        ("", "t", "empty"),
        ("t,r\nON,0.05\n1M,0.04\n1Y,0.03\n", "t", "row 2: 'ON' is no number"),
        ("ON,0.05\n1M,0.04\n1Y,0.03\n", "t", "row 1: 'ON' is no number"),
        ("t,r\n1W,n/a\n1M,0.04\n1Y,0.03\n", "t", "row 2: there is a hole"),
        ("t,r\n1W,0.05\n1M,0.04\n1Y\n", "t", "row 4: there is a hole"),
        ("t,r\n1W,0.05\n,0.04\n1Y,0.03\n", "t", "row 3: the knot is missing"),
        ("t,r\n0,0.05\n1,0.04\n365D,0.04\n", "t", "row 4: the knot '365D' is repeated from row 3"),
        ("t,Rate (%)\n0,4.5\n1,4\n", "t", "may or may not be in percent"),
        ("t,r\n0,4.5%\n1,4.2\n", "t", "row 3: '4.2'"),
        ("Days,r\n30,0.05\n90,0.04\n", "t", "seems to count days"),
        ("r,t\n0.05,1M\n0.04,1Y\n", "t", "is a tenor, where a value belongs"),
        ("t,r\n01/02/2025,0.05\n01/03/2025,0.04\n", "t", "write the dates as YYYY-MM-DD"),
        ("K;c\n1.100;5\n1.200;4\n", "K", "no thousands mark"),
        ("t,bid,ask\n0,1,2\n1,3,4\n", "t", "has 2 columns, but this has 3"),
        ("t,r\n0,1\n1,3\n", "tS", "column 2 is headed 'r'"),
        ("t,#REF!,2,3\n0,1,2,3\n1,4,5,6\n", "tS", "column 2 is headed '#REF!'"),
        ("0,1,2,3\n1,4,5,6\n", "tS", "has no heading"),
        ("t,1,2,1.0\n0,1,2,3\n1,4,5,6\n", "tS", "header: the knot '1.0' is repeated from column 2"),
        ("t,1,2,3\nON,1,2,3\n1,4,5,6\n", "tS", "row 2: 'ON' is no number"),
        ("t,S,vol\nON,80,0.3\n1,80,0.2\n", "tS", "row 2: 'ON' is no number"),
        ("t,S,vol\n0,80,1\n0,90,2\n1,80,3\n", "tS", "no row has the point '1', '90'"),
        ("t,S,vol\n0,80,1\n0,80,2\n", "tS", "row 3: the point '0', '80' is repeated"),
        ("S,t,vol\n" + POINT_ROWS, "tS", "the table's variables are t, S"),
    ],
)
def test_refusals(read, content, labels, phrase):
    with pytest.raises(InputError) as caught:
        read(content, labels)
    assert phrase in str(caught.value)


def test_a_workbook_with_dates(read, tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    for row in [
        ["Surface"],
        [],
        [None, *SURFACE[0][1]],
        [datetime.date(2025, 3, 15), *SURFACE[1][0]],
        ["1Y", *SURFACE[1][1]],
    ]:
        book.active.append(row)
    book.save(tmp_path / "book.xlsx")
    table = read((tmp_path / "book.xlsx").read_bytes(), "tS")
    assert_holds(table, *SURFACE)
    assert table.has_dates


def test_frames_and_arrays():
    pd = pytest.importorskip("pandas")
    ((times,), rates), points = CURVE, pd.DataFrame(POINTS, columns=["a", "b", "vol"])
    curves = [
        (times, rates),
        np.transpose([times, rates]),
        {"t": times, "r": rates},
        dict(zip(["73D", "1Y", "2Y"], rates, strict=True)),
        pd.Series(rates, pd.to_datetime(["2025-03-15", "2026-01-01", "2027-01-01"])),
        pd.DataFrame({"t": times, "r": rates}, index=[7, 8, 9]),
    ]
    grid = points.pivot(index="a", columns="b", values="vol")
    surfaces = [(*SURFACE[0], np.array(SURFACE[1])), points, grid, grid.reset_index(), points.set_index(["a", "b"])]
    for labels, expected, objects in (("t", CURVE, curves), ("tS", SURFACE, surfaces)):
        for given in objects:
            assert_holds(read_table(read_object("table", given, len(labels)), labels, ORIGIN), *expected)
    plain = [
        (rates, 1),
        (pd.Series(rates), 1),
        (0.2, 1),
        (np.array(0.2), 1),
        (np.eye(3), 2),
        (pd.DataFrame(np.eye(3)), 2),
    ]
    assert [read_object("table", *each) for each in plain] == [None] * len(plain)
