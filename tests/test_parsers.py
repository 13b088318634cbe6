import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.parsers import CLEAN_REFUSALS, TARGETS

pieces = st.binary(max_size=4) | st.sampled_from(
    [b"\xff" * 4, bytes(4), b"\xff\xff\xff\x7f", b'"', b"%", b"\n"]
)
edits = st.lists(
    st.tuples(st.integers(0, 4000), pieces, st.sampled_from([None, 0, 9999])),
    min_size=1,
    max_size=4,
)


@pytest.mark.parametrize("name", TARGETS)
def test_the_samples_are_sound(name):
    assert all(TARGETS[name].parse(sample) for sample in TARGETS[name].samples)


@pytest.mark.parametrize("name", TARGETS)
@settings(max_examples=200)
@given(st.data(), edits)
def test_damaged_input_is_read_or_cleanly_refused(name, data, edits):
    damaged = bytearray(data.draw(st.sampled_from(TARGETS[name].samples)))
    for position, piece, removed in edits:
        at = position % (len(damaged) + 1)
        damaged[at : at + (len(piece) if removed is None else removed)] = piece
    try:
        TARGETS[name].parse(bytes(damaged))
    except CLEAN_REFUSALS as refusal:
        message = str(refusal)
        assert len(message.split()) > 3
