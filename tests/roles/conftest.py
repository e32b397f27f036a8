import pytest


@pytest.fixture(autouse=True)
def _no_report(monkeypatch):
    monkeypatch.setattr("torch_rcs._report.page.render", lambda *_: "")
