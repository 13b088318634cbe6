import pytest

from tests.support.fleet import change, unpack_agent


@pytest.fixture
def fleet(site, pc):
    """Two printers on one driver for everyone, and a PC with the agent."""
    site.import_driver()
    site.add_printers({"name": "Hall", "paper": "A4", "location": "Ground floor"}, "Lab")
    site.start("--workers", 0)
    change(site, "assign('Hall'); assign('Lab')")
    assert pc.agent("install", unpack_agent(site, pc)) == 0, pc.output
    return site
