"""`jasr decode`: a stored model at work on the user's recordings."""

import concurrent.futures
import dataclasses
import json
import sys
from collections.abc import Sequence
from pathlib import Path

from jasr.corpora.layouts import read_corpus, utterances_from_files
from jasr.errors import InputError
from jasr.files.atomic import write_text
from jasr.language.arpa import read_arpa
from jasr.recipes import hosts
from jasr.recipes.align_command import timed_tiers
from jasr.recipes.cepstra import read_cepstra
from jasr.recipes.console import listing, log
from jasr.recipes.decoding_graph import search_graph, weights_for
from jasr.recipes.model import Model
from jasr.recipes.nbest import Entry, confidences
from jasr.recipes.recognition import LIST_SIZE, Passes
from jasr.recipes.speech import Speech
from jasr.recipes.task import check_language_model
from jasr.recipes.workdir import format_transcripts, open_model
from jasr.scoring.timed import format_ctm


@dataclasses.dataclass(frozen=True)
class Request:
    """The command's flags."""

    model: Path
    data: Path | None = None
    audio: Sequence[Path] = ()
    lexicon: Path | None = None
    lm: Path | None = None
    rescore: Path | None = None
    unit: str = "word"
    mllr: bool = False
    nbest: int = 0
    ctm: Path | None = None
    output: Path | None = None


def _model_for(request: Request) -> Model:
    model = open_model(request.model, request.lexicon)
    if request.lexicon and not request.lm and request.unit == "word":
        if not model.lexicon.keys() & set(model.word_lm.vocabulary):
            raise InputError(
                f"the model's language model has no word of {request.lexicon}. Give one that has, by --lm."
            )
        if unsaid := sorted(model.lexicon.keys() - set(model.word_lm.vocabulary)):
            log.warning(
                f"the model's language model lacks {listing(unsaid)}. To hear them, give another by --lm."
            )
    if not request.lm:
        return model
    lm, of_phones = read_arpa(request.lm), request.unit == "phone"
    check_language_model(lm, model.phones if of_phones else model.lexicon, request.lm)
    return dataclasses.replace(model, phone_lm=lm) if of_phones else dataclasses.replace(model, word_lm=lm)


def _nbest_line(model: Model, unit: str, key: str, rank: int, entry: Entry) -> str:
    spans = timed_tiers(model, entry.hypothesis)["words"]
    scores = {
        "score": entry.total(weights_for(model, unit)),
        "acoustic": entry.acoustic,
        "language": entry.language,
    }
    line = {"id": key, "rank": rank, "words": entry.hypothesis.words, "times": [span[1:3] for span in spans]}
    return (
        json.dumps(line | {name: round(score, 3) for name, score in scores.items()}, ensure_ascii=False)
        + "\n"
    )


def _from_lists(request: Request, passes: Passes, cepstra: Speech) -> str:
    model, lm = passes.model, read_arpa(request.rescore) if request.rescore else None
    if lm and request.rescore:
        check_language_model(lm, model.phones if request.unit == "phone" else model.lexicon, request.rescore)
    lines, timed, keys = {}, {}, [utterance.id for utterance in cepstra.own.utterances]
    for entries, key in zip(
        passes.lists(
            max(request.nbest, LIST_SIZE if request.ctm or lm else 1), request.unit, request.mllr, lm
        ),
        keys,
    ):
        if request.nbest:
            lines[key] = "".join(
                _nbest_line(model, request.unit, key, *ranked)
                for ranked in enumerate(entries[: request.nbest], 1)
            )
        else:
            lines[key] = format_transcripts({key: entries[0].hypothesis.words if entries else ()})
        if entries:
            spans, shares = (
                timed_tiers(model, entries[0].hypothesis)["words"],
                confidences(entries, weights_for(model, request.unit)),
            )
            timed[key] = [span._replace(confidence=share) for span, share in zip(spans, shares)]
    lines, timed, keys = (
        hosts.merged(lines),
        hosts.merged(timed),
        [utterance.id for utterance in cepstra.utterances],
    )
    if request.ctm:
        hosts.on_first(write_text)(request.ctm, format_ctm({key: timed[key] for key in keys if key in timed}))
    return "".join(lines[key] for key in keys)


def run_decoding(request: Request) -> None:
    if bool(request.data) == bool(request.audio):
        raise InputError("give either --data=DATADIR or some audio files.")
    model = _model_for(request)
    utterances = read_corpus(request.data) if request.data else utterances_from_files(request.audio)
    with concurrent.futures.ThreadPoolExecutor(1) as builder:
        # Decoding audio leaves the interpreter free to build the graph meanwhile.
        graph = builder.submit(search_graph, model, request.unit)
        cepstra = read_cepstra(utterances, model.front_end.analysis, request.data or "these files")
        graph.result()
    passes = Passes(model, cepstra)
    if request.nbest or request.ctm or request.rescore:
        text = _from_lists(request, passes, cepstra)
    else:
        text = format_transcripts(passes.transcripts(request.unit, request.mllr))
    if request.output:
        hosts.on_first(write_text)(request.output, text)
    elif hosts.is_first():
        sys.stdout.write(text)
