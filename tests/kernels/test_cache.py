"""A cache that fails costs a compilation, never the result."""

import sys

import pytest

from tests.support import python

CODE = "import numpy as n; from fastpseudo_kernels.runtime.binning import sum_tails; print(sum_tails(n.ones(3)))"


@pytest.mark.parametrize("files", ["*.nbi", "*.nbc"])
def test_a_damaged_file_is_replaced(tmp_path, files):
    python(CODE, NUMBA_CACHE_DIR=str(tmp_path))
    (path,) = tmp_path.rglob(files)
    path.write_bytes(path.read_bytes()[:40])
    assert python(CODE, NUMBA_CACHE_DIR=str(tmp_path)).strip() == "[3. 2. 1.]"
    assert path.stat().st_size > 100


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_full_disk(tmp_path):
    limit = "import resource as r; r.setrlimit(r.RLIMIT_FSIZE, (2000, 2000)); "
    assert python(limit + CODE, NUMBA_CACHE_DIR=str(tmp_path), PYTHONDONTWRITEBYTECODE="1").strip() == "[3. 2. 1.]"


@pytest.mark.skipif(sys.platform != "linux", reason="glibc's allocator")
def test_importing_does_not_make_the_allocator_keep_freed_memory():
    code = """
import ctypes, fastpseudo_kernels
libc = ctypes.CDLL(None)
libc.malloc.restype = ctypes.c_size_t
libc.sbrk.restype = ctypes.c_size_t
print(libc.malloc(25 << 20) > libc.sbrk(0))
"""
    assert python(code).strip() == "True"  # Mapped afresh, and not taken from the heap.


@pytest.mark.parametrize(("setting", "lines"), [("", 0), ("sys.modules['ipykernel'] = sys", 1)])
def test_a_first_call_says_once_that_it_compiles_where_a_person_watches(tmp_path, setting, lines):
    second = "from fastpseudo_kernels.runtime.binning import tally; tally(n.arange(2), 2, n.ones(2))"
    code = f"import sys; sys.stderr = sys.stdout; {setting or 'pass'}; {CODE}; {second}"
    assert [python(code, NUMBA_CACHE_DIR=str(tmp_path)).count("is compiling") for _ in range(2)] == [lines, 0]
