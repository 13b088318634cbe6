import pytest

from printers.devices import probing
from tests.support.environment import free_port


@pytest.fixture(autouse=True)
def no_usual_ports(monkeypatch):
    """Keep probes off the standard printing ports, where no test has started a server."""
    monkeypatch.setattr(probing, "RAW_PORTS", {})
    monkeypatch.setattr(probing, "IPP_PORT", free_port())
    monkeypatch.setattr(probing, "SECONDS", 30)  # The machine may be busy with other tests.
