import inspect
import os
import platform
import subprocess
import sys
import traceback
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

from ppdesym.errors import InputError
from ppdesym.runtime import cache, fingerprint, loader, native, objectcode
from ppdesym.runtime.loader import jit, load_module

pytestmark = pytest.mark.skipif(not loader.can_link(), reason="only Linux on x86-64 has the cache")

HEADER = "import numpy as np\nfrom ppdesym.runtime.loader import jit\n"
DOUBLE = HEADER + "@jit\ndef kernel(x):\n    return 2 * x\n"


@pytest.fixture(autouse=True)
def entries(tmp_path, monkeypatch):
    """Lists the entries of a cache that starts empty."""
    monkeypatch.setenv("PPDESYM_CACHE_DIR", str(tmp_path / "cache"))
    return lambda: sorted(cache.folder().glob("*"))


@pytest.fixture
def compilations(monkeypatch):
    calls, compile_kernel = [], objectcode.compile_kernel
    monkeypatch.setattr(objectcode, "compile_kernel", lambda *given: calls.append(given) or compile_kernel(*given))
    return calls


def fresh(source):
    """The kernel as a new process would have it, with nothing compiled."""
    return jit(load_module(source).kernel.py_func)


def test_a_source_is_run_once_even_from_many_threads():
    source = "import time\ntime.sleep(0.02)\n"
    with ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(load_module, [source] * 4))) == 1


def test_old_modules_are_forgotten():
    for number in range(2 * loader.MAX_MODULES):
        assert load_module(f"number = {number}").number == number
    assert load_module.cache_info().currsize == loader.MAX_MODULES


def test_tracebacks_and_inspect_see_the_source():
    source = "def fail():\n    return 1 / 0  # here\n"
    module = load_module(source)
    with pytest.raises(ZeroDivisionError) as caught:
        module.fail()
    assert "# here" in "".join(traceback.format_exception(caught.value))
    assert inspect.getsource(module.fail) == inspect.getsource(module) == source
    assert inspect.getsource(load_module(DOUBLE).kernel) == DOUBLE.removeprefix(HEADER)


def test_arguments_of_every_kind_arrive_intact(entries):
    kernel = fresh(
        HEADER
        + """
@jit
def kernel(words, halves, cube, out, seed, count, factor, flag):
    out[0], out[1], out[2] = words[1] == seed, halves[1, 2], cube[1, 2, 3]
    out[3], out[4], out[5] = cube.size, count * factor, flag
    return seed
"""
    )
    words, halves = np.array([1, 2**64 - 1], np.uint64), np.arange(6, dtype=np.uint32).reshape(2, 3)
    cube, out = np.arange(240).reshape(4, 6, 10), np.zeros(6)
    assert kernel(words, halves, cube, out, 2**64 - 1, -3, 0.5, True) == 2**64 - 1
    assert out.tolist() == [1, 5, 83, 240, -1.5, 1]
    view = cube[::2, ::-1, 1::2]
    assert kernel(words, np.asfortranarray(halves), view, out, 7, np.int32(-3), np.float32(0.25), np.False_) == 7
    assert out.tolist() == [0, 5, view[1, 2, 3], 60, -0.75, 0]
    assert len(entries()) == 2


def test_division_by_zero_follows_numpy_and_kernels_call_kernels():
    kernel = fresh(HEADER + "@jit\ndef inverse(x):\n    return 1 / x\n@jit\ndef kernel(x):\n    return -inverse(x)\n")
    assert kernel(0.0) == -np.inf


def test_a_read_only_array_is_not_written():
    kernel, array = fresh(HEADER + "@jit\ndef kernel(out):\n    out[0] += 1\n"), np.zeros(1)
    assert kernel(array) is None
    array.flags.writeable = False
    with pytest.raises(Exception, match="readonly"):
        kernel(array)
    assert array[0] == 1


def test_an_exception_in_a_kernel_surfaces():
    kernel = fresh(HEADER + "@jit\ndef kernel(x):\n    if x < 0:\n        raise ValueError('negative')\n    return x\n")
    assert kernel(1) == 1
    with pytest.raises(ValueError, match="negative"):
        kernel(-1)


def test_what_the_cache_cannot_hold_still_runs(entries):
    assert fresh(HEADER + "@jit\ndef kernel(x):\n    return x, x\n")(1) == (1, 1)
    assert fresh(DOUBLE)(1j) == 2j
    assert [jit(lambda x: x + step)(1) for step in (1, 2)] == [2, 3]  # noqa: B023
    assert entries() == []


def test_a_kernel_may_need_numbas_own_symbols(compilations):
    source = HEADER + "import math\n@jit\ndef kernel(x):\n    return math.gamma(x)\n"
    assert [fresh(source)(5.0), fresh(source)(4.0), len(compilations)] == [24, 6, 1]


def test_a_missing_symbol_is_reported_not_fatal():
    parameters = (native.Parameter("float64"),)
    module = load_module(HEADER + "import math\ndef kernel(x):\n    return math.gamma(x)\n")
    code = objectcode.compile_kernel(module.kernel, parameters)
    with pytest.raises(native.Unsupported):
        native.link(code._replace(numba_symbols=[]), parameters, pytest.fail)


def test_threads_compile_once_and_only_on_the_first_call(compilations):
    kernel = fresh(DOUBLE)
    assert compilations == []
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(kernel, range(8))) == list(range(0, 16, 2))
    assert (fresh(DOUBLE)(21), len(compilations)) == (42, 1)


@pytest.mark.parametrize(
    "damage",
    [lambda entry: b"", lambda entry: entry[:-9], lambda entry: entry[:200] + bytes([entry[200] ^ 1]) + entry[201:]],
    ids=["empty", "truncated", "one bit"],
)
def test_a_damaged_entry_is_replaced(entries, compilations, damage):
    fresh(DOUBLE)(1)
    (entry,) = entries()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [fresh(DOUBLE)(2), fresh(DOUBLE)(3), len(compilations)] == [4, 6, 2]


def test_an_entry_under_another_name_is_refused():
    cache.write("a" * 64, b"code")
    assert cache.read("a" * 64) == b"code"
    (cache.folder() / f"{'a' * 64}.kernel").rename(cache.folder() / f"{'b' * 64}.kernel")
    assert cache.read("b" * 64) is None


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (np, "__version__", np.__version__ + "+other"),
        (sys, "version", sys.version + " other"),
        (native, "host", lambda: ("another", "cpu", "")),
    ],
    ids=["numpy", "python", "cpu"],
)
def test_other_tools_get_their_own_entry(entries, monkeypatch, owner, name, value):
    fresh(DOUBLE)(1)
    monkeypatch.setattr(owner, name, value)
    assert (fresh(DOUBLE)(1), len(entries())) == (2, 2)


@pytest.mark.parametrize("mode", [0o664, 0o646])
def test_an_entry_that_others_can_write_is_not_run(entries, compilations, mode):
    fresh(DOUBLE)(1)
    entries()[0].chmod(mode)
    assert [fresh(DOUBLE)(2), fresh(DOUBLE)(3), len(compilations)] == [4, 6, 2]


def test_entries_serve_under_any_umask_but_not_to_another_user_or_through_a_link(entries, tmp_path, monkeypatch):
    former = os.umask(0)
    try:
        cache.write("a" * 64, b"code")
    finally:
        os.umask(former)
    (entry,) = entries()
    assert cache.read("a" * 64) == b"code"
    entry.symlink_to(entry.rename(tmp_path / "elsewhere"))
    assert cache.read("a" * 64) is None
    (tmp_path / "elsewhere").replace(entry)
    if os.geteuid() == 0:
        os.chown(entry, 4321, -1)
    monkeypatch.setattr(os, "geteuid", lambda: 1234567)
    assert cache.read("a" * 64) is None


def test_the_key_holds_the_settings_that_shape_code_and_no_others(entries, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fresh(DOUBLE)(1)
    with monkeypatch.context() as patch:
        patch.setenv("NUMBA_NUM_THREADS", "7")
        assert (fresh(DOUBLE)(1), len(entries())) == (2, 1)
    keys = [fingerprint.tools()]
    for text in ("boundscheck: 1", "boundscheck: 0"):
        (tmp_path / ".numba_config.yaml").write_text(text)
        keys.append(fingerprint.tools())
    monkeypatch.setenv("NUMBA_OPT", "1")
    assert len({ascii(key) for key in [*keys, fingerprint.tools()]}) == 4


def test_a_digest_follows_the_sources_but_not_their_line_ends_or_an_editors_copies(tmp_path):
    def digest(name, content):
        (tmp_path / name).write_bytes(content)
        return fingerprint.current_digest(tmp_path)

    first = digest("a.py", b"x = 1\n")
    assert digest("a.py", b"x = 1\r\n") == digest(".#a.py", b"") == digest("a.pyc", b"") == first
    assert len({first, digest("a.py", b"x = 2\n"), digest("b.py", b"")}) == 3


@pytest.mark.parametrize(("system", "machine"), [("linux", "aarch64"), ("darwin", "x86_64"), ("win32", "AMD64")])
def test_other_machines_leave_the_linker_alone(entries, monkeypatch, system, machine):
    kernel = fresh(DOUBLE)
    kernel.dispatcher(1)  # Numba itself must not see the pretence.
    monkeypatch.setattr(loader, "sys", SimpleNamespace(platform=system, maxsize=sys.maxsize))
    monkeypatch.setattr(platform, "machine", lambda: machine)
    monkeypatch.setattr(native, "link", pytest.fail)
    assert (kernel(21), entries()) == (42, [])


def test_the_key_follows_inlined_files(entries, tmp_path, monkeypatch):
    inlined = tmp_path / "runtime" / "deep" / "formula.py"
    inlined.parent.mkdir(parents=True)
    monkeypatch.setattr(fingerprint, "inlined_folders", lambda module: [tmp_path / "runtime"])
    monkeypatch.setattr(fingerprint, "first_digest", fingerprint.current_digest)
    for text in ("one", "two"):
        inlined.write_text(text)
        fresh(DOUBLE)(1)
    assert len(entries()) == 2
    overtaken = fresh(DOUBLE)
    inlined.write_text("three")
    assert (overtaken(1.0), len(entries())) == (2, 2)


def test_library_kernels_are_keyed_on_their_subpackage():
    folders = fingerprint.inlined_folders("ppdesym.solver.paths.noise.compiled.stream")
    assert [folder.name for folder in folders if folder.is_dir()] == ["runtime", "noise"]


def test_stale_bytecode_does_not_poison_the_cache(tmp_path):
    path = tmp_path / "kernels.py"
    path.write_text(DOUBLE)
    for factor in (3, 2):
        namespace = {}
        exec(compile(DOUBLE.replace("2 *", f"{factor} *"), path, "exec"), namespace)
        assert namespace["kernel"](1) == factor


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("home", ["a file", "relative"])
def test_an_unusable_home_is_silent(tmp_path, monkeypatch, capfd, home):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    for variable in ("PPDESYM_CACHE_DIR", "XDG_CACHE_HOME"):
        monkeypatch.delenv(variable, raising=False)
    monkeypatch.setenv("HOME", str(tmp_path / "file") if home == "a file" else "nowhere")
    assert (fresh(DOUBLE)(4), capfd.readouterr(), os.listdir()) == (8, ("", ""), ["file"])


@pytest.mark.parametrize(("limit", "value"), [("MAX_ENTRIES", 3), ("MAX_BYTES", 3 * 1032)])
def test_the_least_recently_used_entries_and_abandoned_drafts_go(entries, monkeypatch, limit, value):
    monkeypatch.setattr(cache, limit, value)
    for digit in "123":
        cache.write(digit * 64, bytes(1000))
    for name in (f"{'f' * 64}.{'0' * 16}.tmp", "notes.txt"):
        (cache.folder() / name).touch()
    for age, path in enumerate(entries()):
        os.utime(path, (age, age))
    cache.read("1" * 64)
    cache.write("4" * 64, bytes(1000))
    assert [path.name[0] for path in entries()] == ["1", "3", "4", "n"]


def test_two_processes_at_once_fill_a_cache_that_serves_a_third_without_numba(tmp_path, entries):
    (tmp_path / "kernels.py").write_text(
        HEADER
        + """
from ppdesym.runtime import vecmath as vm

@jit
def kernel(x, out):
    scratch = np.empty(len(x))
    for i in range(len(x)):
        scratch[i] = vm.exp(x[i])
    for i in range(len(x)):
        out[i] = scratch[i] + np.log(x[i])
"""
    )
    script = """
import sys, numpy as np, kernels
x, out = np.linspace(1, 2, 99), np.empty(99)
kernels.kernel(x, out)
assert np.allclose(out, np.exp(x) + np.log(x), rtol=1e-14, atol=0)
print("numba" in sys.modules, out.tobytes().hex())
"""

    def run(_=None):
        done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, timeout=120)
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout.split()

    with ThreadPoolExecutor(2) as pool:
        (_, first), (_, second) = pool.map(run, range(2))
    assert (run(), second, len(entries())) == (["False", first], first, 1)


def test_missing_numba_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "numba", None)
    with pytest.raises(InputError, match=r'pip install "\.\[fast\]"'):
        load_module(DOUBLE + "# never loaded before\n")
