"""A table's columns follow whatever keys the results have."""

from types import SimpleNamespace

from ppdesym.report.columns import columns, csv_text
from ppdesym.report.sweep_text import quantities

CORE = {"value": 1.5, "error": 0.1, "stderr": 0.05, "bias": None, "converged": True, "message": None}
FULL = CORE | {
    "gradient": [1.0, None],
    "gradient_error": [0.1, None],
    "iterates": [1.0, 1.5],
    "nodes": None,
    "sensitivities": {"K": -0.5, "vol": [[1.0, 2.0, 3.0], [4.0, 5.0, 6.0]]},
    "sensitivity_errors": {"K": 0.01, "vol": [[0.1] * 3] * 2},
    "hessian": [[2.0]],
    "hessian_error": [[0.2]],
}
FAILED = dict.fromkeys(FULL) | {"converged": False, "message": 'one, "two"\nthree', "gradient": []}
RESULTS = [SimpleNamespace(to_dict=FAILED.copy), SimpleNamespace(to_dict=FULL.copy)]


def test_each_entry_has_a_column_even_if_the_first_row_failed():
    table = columns([{"K": 1}, {"K": 2}], RESULTS)
    assert list(table)[:9] == ["K", *CORE, "gradient[1]", "gradient[2]"]
    assert (table["sensitivities.vol[2][1]"], table["hessian_error[1][1]"]) == ([None, 4.0], [None, 0.2])
    assert not {"sensitivities", "hessian", "nodes", "iterates[1]"} & table.keys()
    assert csv_text(table).splitlines()[1].startswith('1,,,,,false,"one, ""two"" three",,')


def test_short_quantities_are_shown_and_long_ones_named():
    shown, too_long = quantities(RESULTS)
    assert [each.heading for each in shown] == ["u", "∇u[1]", "∇u[2]", "du/dK", "∇²u"]
    assert (shown[3].values[1], shown[3].errors[1], too_long) == (-0.5, 0.01, ["du/dvol"])
