import inspect
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pyrdiag as rd
from pyrdiag.r.recipe import builders

NOT_STATISTICS = {"by_group", "plot", "read_data", "write_html"}


def python(code, **options):
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True, **options
    )


def test_every_public_fit_and_test_has_a_recipe_for_r():
    functions = {name for name in rd.__all__ if inspect.isfunction(getattr(rd, name))}
    assert {"lm", "anova", "gam", "nls"} <= functions
    assert functions - NOT_STATISTICS - builders().keys() == set()


def test_importing_and_lm_load_no_heavy_library():
    code = """
import sys, pyrdiag as rd
print(rd.lm("dist ~ bs(speed)", rd.datasets.load("cars")).n)
print({"numba", "matplotlib", "rpy2"} & sys.modules.keys())
"""
    assert python(code).stdout == "50\nset()\n"


def test_kernels_work_and_say_that_they_compile_where_no_cache_can_be_written(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    package = shutil.copytree(Path(rd.__file__).parent, tmp_path / "pyrdiag", ignore=ignored)
    # A file in the cache folder's place stops even root, whom permissions do not.
    for folder in [package, *filter(Path.is_dir, package.rglob("*"))]:
        (folder / "__pycache__").touch()
    (tmp_path / "home").touch()
    unwritable = dict.fromkeys(
        ("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(tmp_path / "home")
    )
    code = """
import pyrdiag as rd
print(rd.__file__, round(rd.smooth_spline([1, 3, 2, 5, 4], df=3).df, 2))
"""
    done = python(code, cwd=tmp_path, env=os.environ | unwritable)
    assert done.stdout.split() == [str(package / "__init__.py"), "3.0"]
    assert done.stderr.count("compiling") == 1
