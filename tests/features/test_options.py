import pytest

from jasr.features import CepstralOptions


def test_framing_is_in_samples():
    options = CepstralOptions(sample_rate=8000)
    assert (options.frame_length, options.frame_shift) == (200, 80)
    assert [options.frame_count(n) for n in (0, 199, 200, 279, 280)] == [0, 0, 1, 1, 2]
    assert hash(options) == hash(CepstralOptions(8000))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("sample_rate", 0),
        ("frame_ms", 0.01),
        ("frame_ms", float("nan")),
        ("shift_ms", -10.0),
        ("preemphasis", 97.0),
        ("mel_bins", 200),
        ("mel_bins", 23.5),
        ("low_hz", 8000.0),
        ("high_hz", 8001.0),
        ("high_hz", -8000.0),
        ("cepstra", 24),
        ("lifter", -1.0),
        ("energy_floor", -1.0),
    ],
)
def test_nonsense_is_refused_by_name(name, value):
    with pytest.raises(ValueError, match=f"^{name} is {value}"):
        CepstralOptions(**{name: value})
