from types import SimpleNamespace

import event_model
import pytest


@pytest.fixture(autouse=True)
def validators(monkeypatch):
    """The real ones. Checking every descriptor and event is half the cost of a short run, so one test does that."""
    real = dict(event_model.schema_validators)
    for name in (event_model.DocumentNames.descriptor, event_model.DocumentNames.event):
        monkeypatch.setitem(event_model.schema_validators, name, SimpleNamespace(validate=lambda _: None))
    return real
