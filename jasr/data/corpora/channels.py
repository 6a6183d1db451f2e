"""Choosing which channels of a corpus's recordings are used."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jasr.data.utterance import Utterance
from jasr.errors import InputError
from jasr.files import ALL_CHANNELS, Reading
from jasr.files.audio.samples import Source, channel_count, channel_levels
from jasr.files.reading import EACH_CHANNEL
from jasr.runtime import listing, parallel_map

# A tier's own channel has this many times the power of any other, and at least that of a syllable.
_LOUDEST, _LEAST_POWER = 3.0, 1.0


def on_channels(utterances: Sequence[Utterance], reading: Reading) -> list[Utterance]:
    """Puts utterances on the channel that `reading` chooses, or on each. An utterance's named channel is kept."""
    channel = reading.channel
    if isinstance(channel, str):
        return _one_for_each_channel(utterances, reading)
    return [
        replace(utterance, channel=channel) if channel != utterance.channel == ALL_CHANNELS else utterance
        for utterance in utterances
    ]


def _count(source: Source) -> int:
    # A file that cannot be opened is reported later, when it is read.
    with contextlib.suppress(InputError):
        return channel_count(source)
    return 1


def on_own_channels(utterances: list[Utterance], reading: Reading) -> list[Utterance]:
    """Puts each tier of one recording on its speaker's channel, if the channels carry different speech.

    That is the channel which is clearly the loudest while only that tier speaks. If that does not tell, and there are
    as many tiers as channels, they are paired in order.
    """
    tiers = list(dict.fromkeys(utterance.tier for utterance in utterances))
    if (
        reading.channel not in (ALL_CHANNELS, EACH_CHANNEL)
        or len(tiers) < 2
        or _count(utterances[0].source) < 2
    ):
        return utterances
    try:
        levels = channel_levels(utterances[0].source)
    except InputError:
        return utterances
    if not levels.carry_different_speech():
        return utterances
    times, powers = levels.relative_powers()
    speaks = np.zeros((len(tiers), len(times)), bool)
    for utterance in utterances:
        speaks[
            tiers.index(utterance.tier),
            slice(*np.searchsorted(times, [utterance.start, utterance.end or np.inf])),
        ] = True
    heard = (speaks & (speaks.sum(0) == 1)) @ powers.T
    is_clear = heard.max(1) > _LOUDEST * np.sort(heard, 1)[:, -2] + _LEAST_POWER
    channels = np.where(is_clear, heard.argmax(1), ALL_CHANNELS)
    if (
        len(tiers) == len(powers)
        and len(left := np.setdiff1d(range(len(tiers)), channels)) == (~is_clear).sum()
    ):
        channels[~is_clear] = left
    return [
        replace(utterance, channel=int(channels[tiers.index(utterance.tier)])) for utterance in utterances
    ]


def _one_for_each_channel(utterances: Sequence[Utterance], reading: Reading) -> list[Utterance]:
    undivided = {
        utterance.id: utterance.source
        for utterance in utterances
        if utterance.channel < 0 and not utterance.is_features
    }
    sources = list(dict.fromkeys(undivided.values()))
    counts = dict(zip(sources, parallel_map(_count, sources)))
    ids = {utterance.id for utterance in utterances}
    divided = list[Utterance]()
    transcribed = list[str]()
    for utterance in utterances:
        if utterance.id not in undivided or counts[utterance.source] == 1:
            divided.append(utterance)
            continue
        if utterance.words:
            transcribed.append(utterance.id)
        for channel in range(counts[utterance.source]):
            key, speaker = f"{utterance.id}-ch{channel}", f"{utterance.speaker}-ch{channel}"
            if key in ids:
                reading.refuse(
                    f"{utterance.place or utterance.audio}: channel {channel} of {utterance.id} "
                    f"would get the id {key}, "
                    "which another utterance has. Rename one of the two."
                )
            else:
                divided.append(replace(utterance, id=key, speaker=speaker, channel=channel))
    if transcribed:
        reading.warn(
            f"every channel of {listing(transcribed, 3)} gets the same transcript. "
            "If they carry different speech, list each with its own `channel` and words."
        )
    return divided
