from pathlib import Path

from commands import run
from spec_texts import GALLERY


def test_the_list_has_each_spec_with_its_comment():
    listed = dict(line.split(maxsplit=1) for line in run("examples").out.split("\n\n")[0].splitlines())
    first_lines = {spec.stem: spec.read_text(encoding="utf-8").splitlines()[0] for spec in GALLERY}
    assert {name: f"# {comment}" for name, comment in listed.items()} == first_lines


def test_one_is_printed_as_it_is():
    assert run("examples lookback") == run("examples lookback.ppde") == (0, Path("call.ppde").read_text(), "")


def test_all_are_copied_into_a_new_folder():
    assert run("examples --copy new/gallery").status == 0
    copies = {copy.name: copy.read_bytes() for copy in Path("new/gallery").iterdir()}
    assert copies == {spec.name: spec.read_bytes() for spec in GALLERY[0].parent.iterdir()}
    assert run("examples --copy new/gallery") == (
        0,
        f"Copied 0 examples to new/gallery; {len(GALLERY)} already there\n",
        "",
    )


def test_a_copy_overwrites_nothing():
    Path("asian.ppde").write_text("mine")
    Path("delay.ppde").symlink_to("elsewhere")
    status, _, err = run("examples asian delay hjb --copy .")
    assert (status, "asian.ppde, delay.ppde" in err) == (1, True)
    assert (Path("asian.ppde").read_text(), Path("elsewhere").exists()) == ("mine", False)
    assert Path("hjb.ppde").is_file()


def test_an_example_comes_with_its_table():
    assert run("examples curves --copy new") == (0, "Copied 1 example to new\n", "")
    assert sorted(copy.name for copy in Path("new").iterdir()) == ["curves.ppde", "rates.csv"]
    assert "rate(t)" in run("compile new/curves.ppde").out
