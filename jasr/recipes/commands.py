"""`jasr decode` and `jasr align`: a stored model at work on the user's files."""

import dataclasses
import sys
import urllib.parse
from collections.abc import Sequence
from pathlib import Path

from jasr.corpora.layouts import read_corpus, utterances_from_files
from jasr.corpora.utterance import Utterance
from jasr.errors import InputError
from jasr.files.atomic import write_text
from jasr.graphs.hypothesis import Hypothesis
from jasr.language.arpa import read_arpa
from jasr.recipes.alignment import Aligner
from jasr.recipes.cepstra import compute_cepstra
from jasr.recipes.console import log
from jasr.recipes.model import Model, load_model
from jasr.recipes.recognition import Passes
from jasr.recipes.speaker_features import supervised_features
from jasr.recipes.speech import Speech
from jasr.recipes.task import check_language_model
from jasr.recipes.transcripts import Skipped, long_enough, report_skipped, segmented, transcribed
from jasr.recipes.workdir import find_model, format_transcripts
from jasr.scoring.timed import Span, format_ctm, format_textgrid
from jasr.tying.tree import SILENCE_PHONE


def run_decoding(
    model_path: Path,
    data: Path | None,
    audio: Sequence[Path],
    lm: Path | None,
    unit: str,
    mllr: bool,
    output: Path | None,
) -> None:
    if bool(data) == bool(audio):
        raise InputError("give either --data=DATADIR or some audio files.")
    model = load_model(find_model(model_path))
    if lm and unit == "phone":
        model = dataclasses.replace(model, phone_lm=read_arpa(lm))
        check_language_model(model.phone_lm, model.phones, lm)
    elif lm:
        model = dataclasses.replace(model, word_lm=read_arpa(lm))
        check_language_model(model.word_lm, model.lexicon, lm)
    skipped: Skipped = {}
    utterances = read_corpus(data) if data else utterances_from_files(audio)
    cepstra = compute_cepstra(utterances, model.front_end.analysis, skipped)
    report_skipped(skipped, len(cepstra), data or "these files")
    text = format_transcripts(Passes(model, cepstra).transcripts(unit, mllr))
    if output:
        write_text(output, text)
    else:
        sys.stdout.write(text)


def read_transcribed(
    model: Model, utterances: Sequence[Utterance], data: Path, unknown_words: str, skipped: Skipped
) -> Speech:
    """The raw cepstra of the utterances that can be aligned."""
    usable = transcribed(
        segmented(utterances, model.lexicon), model.lexicon, unknown_words, "--unknown_words", skipped
    )
    cepstra = compute_cepstra(usable, model.front_end.analysis, skipped)
    cepstra = long_enough(cepstra, model.lexicon, model.tree.roots.shape[1], skipped)
    report_skipped(skipped, len(cepstra), data)
    return cepstra


def timed_tiers(model: Model, hypothesis: Hypothesis) -> dict[str, list[Span]]:
    """Words and phones, without the pauses, in seconds from the utterance's start."""

    def spans(labels: Sequence[str | None], bounds: Sequence[int]) -> list[Span]:
        times = [round(frame * model.front_end.frame_seconds, 6) for frame in bounds]
        return [
            Span(label, start, end)
            for label, start, end in zip(labels, times, times[1:])
            if label is not None
        ]

    phones = [None if phone == SILENCE_PHONE else model.phones[phone] for phone in hypothesis.phones]
    return {
        "words": spans([unit.word for unit in hypothesis.units], hypothesis.unit_bounds.tolist()),
        "phones": spans(phones, hypothesis.phone_bounds.tolist()),
    }


def _file_name(utterance_id: str) -> str:
    """An id may hold characters that a file's name cannot."""
    return "".join(
        urllib.parse.quote(char, safe="") if char in '%/\\:*?"<>|' else char for char in utterance_id
    )


def run_alignment(model_path: Path, data: Path, output: Path, unknown_words: str) -> None:
    model = load_model(find_model(model_path))
    skipped: Skipped = {}
    aligner = Aligner()
    speech = supervised_features(
        model, read_transcribed(model, read_corpus(data), data, unknown_words, skipped), aligner
    )
    tiers = {}
    for utterance, alignment in zip(speech.utterances, aligner.align(model, speech)):
        assert alignment, "an utterance that is long enough has a path"
        tiers[utterance.id] = timed_tiers(model, alignment)
        duration = round(len(alignment.entered) * model.front_end.frame_seconds, 6)
        write_text(
            output / f"{_file_name(utterance.id)}.TextGrid", format_textgrid(tiers[utterance.id], duration)
        )
    for tier in ("words", "phones"):
        write_text(output / f"{tier}.ctm", format_ctm({key: own[tier] for key, own in tiers.items()}))
    log.info(f"Aligned {len(tiers)} utterances, and skipped {len(skipped)}: see {output}")
