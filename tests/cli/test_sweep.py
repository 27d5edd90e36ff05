"""`ppdesym solve` with `--sweep` and `--csv`."""

import csv
import json

import pytest
from commands import interrupt_on_a_terminal, run

# The `exact` of the lookback call at the times of Jang and Park's Table 3.
TABLE_3 = [0.5870, 0.4584, 0.3474, 0.2533, 0.1757, 0.1137, 0.0666, 0.0333]


def rows_of(text):
    return list(csv.DictReader(text.splitlines()))


def test_the_papers_third_table_as_text_json_and_csv(folder):
    line = "solve call.ppde --sweep t=0:0.7:8"
    text, as_json, as_csv = run(line), run(line, "--json"), run(line, "--csv", "--plot", "table.svg")
    assert [(ran.status, ran.err) for ran in (text, as_json, as_csv)] == [(0, "")] * 3
    rows = json.loads(as_json.out)
    assert [(row["sweep"], row["start"]) for row in rows] == [({"t": n / 10}, n / 10) for n in range(8)]
    assert [row["value"] for row in rows] == pytest.approx(TABLE_3, abs=2e-4)
    assert [float(row["value"]) for row in rows_of(as_csv.out)] == [row["value"] for row in rows]
    assert [float(line.split()[1]) for line in text.out.splitlines()[1:9]] == pytest.approx(TABLE_3, abs=2e-4)
    assert "u against t" in (folder / "table.svg").read_text()


def test_a_failed_row_is_named_and_the_status_is_1():
    ran = run("solve call.ppde --sweep t=0,2 --sweep r=-1%,3% --csv")
    rows = rows_of(ran.out)
    assert ran.status == 1 and "2 of 4 rows\n  t = 2, r = -0.01 and 1 more: the start time 2 is after" in ran.err
    assert [(row["converged"], bool(row["value"])) for row in rows] == [("true", True)] * 2 + [("false", False)] * 2
    assert "after the horizon" in rows[2]["message"]


def test_one_solve_is_one_row_and_notes_on_its_history_are_not_lost(folder):
    (folder / "gap.csv").write_text("t,x\n0,1\n0.1,\n0.2,2\n")
    ran = run("solve call.ppde --history gap.csv --csv")
    (row,) = rows_of(ran.out)
    assert float(row["value"]) == json.loads(run("solve call.ppde --history gap.csv --json").out)["value"]
    assert (ran.status, ran.err) == (0, "ppdesym: history: skipped 1 row without a value for x\n")


def test_dates_with_a_history(folder):
    (folder / "days.csv").write_text("Date,Close\n2025-01-06,1\n2025-01-08,0.5\n2025-01-10,2\n")
    common = "solve call.ppde --history days.csv --origin 2025-01-06"
    rows = json.loads(run(common, "--sweep", "t=2025-01-06:2025-01-10:3", "--json").out)
    assert [row["sweep"]["t"] for row in rows] == ["2025-01-06", "2025-01-08", "2025-01-10"]
    assert rows[1]["value"] == json.loads(run(common, "--at", "2025-01-08", "--json").out)["value"]
    assert [row["value"] for row in rows] == pytest.approx([row["exact"] for row in rows], rel=2e-3)
    shown = run(common, "--sweep", "t=2025-01-08,2025-01-10", "--plot", "days.png")
    assert shown.status == 0 and shown.out.startswith("History: days.csv") and "\n2025-01-10 " in shown.out


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--csv --json", "only one"),
        ("--csv out.csv", "--csv > out.csv"),
        ("--sweep r=1,2 --history /dev/null", "ordinary file"),
        ("--sweep r", "NAME=VALUES"),
        ("--sweep r=1 --sweep r=2", "twice"),
        ("--sweep r=1,2 --set r=3", "--set"),
        ("--sweep t=0,1 --at 0", "--at"),
        ("--sweep t=2025-01-06", "origin"),
        ("--sweep sigm=1,2", "did you mean `sigma`"),
        ("--sweep r=1,2 --method lattice --paths 64", "takes no paths"),
        ("--sweep r=1,2 --threads 0", "--threads must"),
        ("--sweep r=1,2 --plot call.ppde", "call.ppde"),
    ],
)
def test_refusals(words, cause):
    ran = run(f"solve call.ppde {words}")
    assert (ran.status, ran.out) == (2, "") and cause in ran.err


def test_a_terminal_shows_one_bar_and_ctrl_c_prints_the_rows_so_far():
    line = "solve call.ppde --sweep t=1,0,0.5 --rtol 1e-12 --backend numpy --threads 1 --max-seconds 60 --csv"
    status, out, shown = interrupt_on_a_terminal(line, 120, r"1 of 3 rows, u = 0\.58")
    done, begun, waiting = rows_of(out)
    assert status == 1 and b"solving" not in shown
    assert (done["converged"], waiting["value"]) == ("true", "")
    assert begun["message"].startswith("interrupted") and float(begun["value"]) == pytest.approx(0.587, abs=1e-3)
