import pytest

from qlib.notebook import page


@pytest.fixture
def outputs(monkeypatch):
    """What a notebook would display, as a list of MIME bundles."""
    shown = []
    monkeypatch.delenv("QLIB_STATIC_SITE", raising=False)
    monkeypatch.setattr(page, "display", lambda data, **_: shown.append(data))
    return shown


@pytest.fixture
def site_outputs(outputs, monkeypatch):
    """The same, while the site is being built."""
    monkeypatch.setenv("QLIB_STATIC_SITE", "1")
    return outputs
