"""Jang and Park's three tables, next to ours."""

from common import gallery, row, table

TABLE_1 = [12.1321, 15.9514, 20.3769, 25.2091, 30.6390, 36.5863, 43.1279, 50.3017, 58.1310, 66.6132]
TABLE_2 = [32.7613, 7.8671, 18.5511, 15.3190, 16.0657, 15.9242, 15.9521, 15.9514]
TABLE_3 = [0.5591, 0.4351, 0.3284, 0.2389, 0.1655, 0.1066, 0.0623, 0.0311]


def compare(title, name, published, rtol, **scheme):
    problem = gallery(name)
    table(title, "t", "exact", "paper", "its miss", "`--scheme euler`", "default", "its miss")
    for tenths, theirs in enumerate(published):
        euler = problem.solve(at=tenths / 10, scheme="euler", paths=2**17, **scheme)
        ours = problem.solve(at=tenths / 10, rtol=rtol)
        misses = [f"{abs(value / ours.exact - 1):.{digits}%}" for value, digits in ((theirs, 2), (ours.value, 4))]
        with_error = f"{ours.value:.6f} ± {ours.error:.6f}"
        row(tenths / 10, f"{ours.exact:.6f}", f"{theirs:.4f}", misses[0], f"{euler.value:.4f}", with_error, misses[1])


if __name__ == "__main__":
    compare("Table 1: a linear PPDE", "paper_linear", TABLE_1, 1e-4, steps=40, picard=8)
    table("Table 2: its iterates at t = 0.1", "m", "paper", "`--scheme euler`")
    iterates = gallery("paper_linear").solve(at=0.1, scheme="euler", steps=40, picard=8, paths=2**17).iterates
    for number, (theirs, ours) in enumerate(zip(TABLE_2, iterates, strict=True), start=1):
        row(number, f"{theirs:.4f}", f"{ours:.4f}")
    compare("Table 3: a lookback call", "lookback", TABLE_3, 2e-4, steps=60, picard=10)
