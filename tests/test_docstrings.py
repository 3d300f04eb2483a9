"""Every public function and result class has a NumPy-style docstring whose example runs."""

import doctest
import inspect
import re

import pytest

import pyrdiag as rd
from validation.doctests import NEED_R, PUBLIC, documented_methods, failures_in

pytestmark = pytest.mark.filterwarnings("ignore::pyrdiag.errors.PyrdiagWarning")


def sections(item):
    parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.cleandoc(item.__doc__ or ""), flags=re.M)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_is_whole(name):
    item = PUBLIC[name]
    found = sections(item)
    assert doctest.DocTestParser().get_examples(found.get("Examples", ""))
    if inspect.isclass(item):
        assert "Attributes" in found
        methods = documented_methods(item)
        assert [each for each in methods if not inspect.getdoc(getattr(item, each))] == []
        return
    described = re.findall(r"^\**(\w[\w, *]*?)(?: :.*)?$", found.get("Parameters", ""), re.M)
    assert set(re.findall(r"\w+", " ".join(described))) == set(inspect.signature(item).parameters)
    assert "Returns" in found or item is rd.write_html


@pytest.mark.parametrize("name", sorted(PUBLIC.keys() - NEED_R))
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert failures_in(name) == ""
