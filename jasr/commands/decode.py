"""`jasr decode`: a stored model at work on the user's recordings."""

import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jasr
from jasr.commands.outputs import input_files, refuse_unless_ctm, refuse_unless_hypotheses
from jasr.commands.recordings import ctm_text, places_in_recordings
from jasr.files import refuse_replacing, write_text
from jasr.runtime import hosts, listing, log


def _nbest_line(key: str, rank: int, heard: jasr.Transcription) -> str:
    line = dict(id=key, rank=rank, words=heard.text.split(), times=[word[1:3] for word in heard.words])
    scores = {name: round(getattr(heard, name), 3) for name in ("score", "acoustic", "language")}
    return json.dumps(line | scores, ensure_ascii=False)


def run_decoding(
    model: Path,
    data: Path | None = None,
    audio: Sequence[Path] = (),
    *,
    lexicon: Path | None = None,
    lm: Path | None = None,
    rescore: Path | None = None,
    ctm: Path | None = None,
    output: Path | None = None,
    nbest: int = 0,
    unit: str = "word",
    mllr: bool = False,
    keep_noise: bool = False,
    recording_times: bool = False,
    encoding: str = "",
    channel: int | str | None = None,
    **weights: Any,
) -> None:
    if bool(data) == bool(audio):
        raise jasr.InputError("give either --data=DATADIR or some audio files.")
    if output and ctm and output.resolve() == ctm.resolve():
        raise jasr.InputError(f"--output and --ctm are both {output}. Give each its own file.")
    if recording_times and not ctm:
        raise jasr.InputError("--recording_times changes only the CTM. Give --ctm=FILE too.")
    corpus = jasr.read_corpus(data or audio, encoding=encoding, channel=channel)
    places = places_in_recordings(corpus, data, encoding) if recording_times else None
    recognizer = jasr.load(model).with_language(lexicon, lm, unit=unit, encoding=encoding, **weights)
    unsaid = sorted(recognizer.model.lexicon.keys() - set(recognizer.model.word_lm.vocabulary))
    if lexicon and not lm and unit == "word" and 0 < len(unsaid) < len(recognizer.model.lexicon):
        log.warning(f"the model's language model lacks {listing(unsaid)}. To hear them, give another --lm.")

    @hosts.on_first
    def refuse_losses() -> None:
        for path in (path for path in (output, ctm) if path and path.exists()):
            refuse_replacing(path, [lexicon, lm, rescore, *input_files(model, data, corpus)])
        if output:
            refuse_unless_hypotheses(output, recognizer.model, {said.id for said in corpus})
        if ctm:
            refuse_unless_ctm(ctm)

    refuse_losses()
    options: dict[str, Any] = {"unit": unit, "mllr": mllr, "skip_bad": True, "keep_noise": keep_noise}
    if nbest or ctm or rescore:
        options.update(rescore=rescore, confidence=bool(ctm), encoding=encoding)
        lists = recognizer.decode_corpus(corpus, max(1, nbest), **options)
        texts = {key: ranked[0].text if ranked else "" for key, ranked in lists.items()}
    else:
        texts = recognizer.transcribe_corpus(corpus, **options)
    if ctm:
        best = {key: ranked[0].words for key, ranked in lists.items() if ranked}
        hosts.on_first(write_text)(ctm, ctm_text(best, places))
    if nbest:
        lines = [_nbest_line(key, *entry) for key, ranked in lists.items() for entry in enumerate(ranked, 1)]
    else:
        lines = [f"{key} {text}" if text else key for key, text in texts.items()]
    if output:
        hosts.on_first(write_text)(output, "".join(line + "\n" for line in lines))
    elif hosts.is_first():
        sys.stdout.writelines(line + "\n" for line in lines)
