import pytest

from printers.protocol.errors import FormatError
from printers.protocol.windows.targets import Kind, tidied


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("10.2.0.15/16", "Did you mean 10.2.0.0/16?"),
        ("10.1.0.99-10.1.0.5", "the lower address first"),
        ("office", "Enter one network"),
    ],
)
def test_an_invalid_network_is_refused_with_advice(text, advice):
    with pytest.raises(FormatError) as refusal:
        tidied(Kind.NETWORK, text)
    assert advice in str(refusal.value)
