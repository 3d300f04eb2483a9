from importlib import metadata

import pytest

import pyrdiag as rd
from pyrdiag.r import session
from pyrdiag.r.importing import from_r


def test_without_rpy2_it_says_what_to_install(monkeypatch):
    def absent(name):
        raise metadata.PackageNotFoundError(name)

    monkeypatch.setattr(metadata, "version", absent)
    monkeypatch.setattr(session, "rpy2", session.rpy2.__wrapped__)
    with pytest.raises(rd.RUnavailableError, match="Install R"):
        from_r(object())
