import io
import warnings

import pytest

import pyrdiag as rd


@pytest.fixture
def read():
    """Reads text or bytes, and fails on any warning but the one that `warns` matches."""

    def read(content, *, warns=None, **options):
        source = io.BytesIO(content.encode() if isinstance(content, str) else content)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            frame = rd.read_data(source, **options)
        messages = [str(warning.message) for warning in caught]
        assert any(warns in message for message in messages) if warns else not messages, messages
        return frame

    return read
