"""`jasr decode`: a stored model at work on the user's recordings."""

import concurrent.futures
import dataclasses
import json
import sys
from collections.abc import Sequence
from pathlib import Path

from jasr.alignment.timing import timed_tiers
from jasr.data.corpora.layouts import is_listing, read_corpus, utterances_from_files
from jasr.data.feature_set import FeatureSet
from jasr.data.screening import Skipped, report_skipped
from jasr.data.utterance import Utterance
from jasr.decoding.decoding_graph import search_graph, weights_for
from jasr.decoding.nbest import Entry, confidences
from jasr.decoding.passes import LIST_SIZE, Passes
from jasr.decoding.pieces import joined_lists
from jasr.errors import InputError
from jasr.files.atomic import write_text
from jasr.files.outputs import refuse_replacing
from jasr.files.reading import PLAIN, Reading
from jasr.frontend.cepstra import SILENT, shared_cepstra
from jasr.language.fitting import read_language_model
from jasr.language.ngram import NgramModel
from jasr.models.model import Model, Weights
from jasr.runs.stored_models import input_files, open_model
from jasr.runs.workdir import format_transcripts
from jasr.runtime import hosts
from jasr.runtime.console import listing, log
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
    lm_weight: float | None = None
    penalty: float | None = None
    reading: Reading = PLAIN


def _read_lm(path: Path, model: Model, request: Request) -> NgramModel:
    return read_language_model(
        path, model.phones if request.unit == "phone" else model.lexicon, request.reading
    )


def _model_for(request: Request) -> Model:
    model = open_model(request.model, request.lexicon, request.reading)
    if request.lexicon and not request.lm and request.unit == "word":
        if not model.lexicon.keys() & set(model.word_lm.vocabulary):
            raise InputError(
                f"the model's language model has no word of {request.lexicon}. Give one that has, by --lm."
            )
        if unsaid := sorted(model.lexicon.keys() - set(model.word_lm.vocabulary)):
            log.warning(
                f"the model's language model lacks {listing(unsaid)}. To hear them, give another by --lm."
            )
    given = (request.lm_weight, request.penalty)
    weights = Weights(
        *(stored if own is None else own for own, stored in zip(given, weights_for(model, request.unit)))
    )
    lm = _read_lm(request.lm, model, request) if request.lm else None
    if request.unit == "phone":
        return dataclasses.replace(model, phone_lm=lm or model.phone_lm, phone_weights=weights)
    return dataclasses.replace(model, word_lm=lm or model.word_lm, word_weights=weights)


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


def _from_lists(request: Request, passes: Passes, cepstra: FeatureSet) -> dict[str, str]:
    """Each utterance's lines."""
    model, weights, lines, timed = passes.model, weights_for(passes.model, request.unit), {}, {}
    lm = _read_lm(request.rescore, model, request) if request.rescore else None
    count = max(request.nbest, LIST_SIZE if request.ctm or lm else 1)
    for lists, own in zip(
        passes.lists_of_pieces(count, request.unit, request.mllr, lm), cepstra.own.utterances
    ):
        entries = joined_lists(lists, max(1, request.nbest), weights)
        if request.nbest:
            ranked = enumerate(entries[: request.nbest], 1)
            lines[own.id] = "".join(_nbest_line(model, request.unit, own.id, *entry) for entry in ranked)
        else:
            lines[own.id] = format_transcripts({own.id: entries[0].hypothesis.words if entries else ()})
        if entries:
            spans = timed_tiers(model, entries[0].hypothesis)["words"]
            shares = [share for piece in lists for share in confidences(piece, weights)]
            timed[own.id] = [span._replace(confidence=share) for span, share in zip(spans, shares)]
    if request.ctm:
        hosts.on_first(write_text)(request.ctm, format_ctm(hosts.merged(timed)))
    return hosts.merged(lines)


@hosts.on_first
def _refuse_losses(request: Request, utterances: Sequence[Utterance]) -> None:
    for output in (request.output, request.ctm):
        if output and output.exists():
            given = (request.lexicon, request.lm, request.rescore)
            refuse_replacing(output, [*given, *input_files(request.model, request.data, utterances)])


def run_decoding(request: Request) -> None:
    if bool(request.data) == bool(request.audio):
        raise InputError("give either --data=DATADIR or some audio files.")
    if corpora := [path for path in request.audio if is_listing(path)]:
        raise InputError(f"{corpora[0]} is not one recording. Give it as --data={corpora[0]}.")
    if request.output and request.ctm and request.output.resolve() == request.ctm.resolve():
        raise InputError(f"--output and --ctm are both {request.output}. Give each its own file.")
    model, reading, skipped = _model_for(request), request.reading, Skipped()
    utterances = (
        read_corpus(request.data, reading)
        if request.data
        else utterances_from_files(request.audio, reading.channel)
    )
    _refuse_losses(request, utterances)
    with concurrent.futures.ThreadPoolExecutor(1) as builder:
        # Decoding audio leaves the interpreter free to build the graph meanwhile.
        graph = builder.submit(search_graph, model, request.unit)
        cepstra = shared_cepstra(utterances, model.front_end.analysis, skipped)
        graph.result()
    silent = [key for key, reason in skipped.items() if reason.endswith(SILENT)]
    report_skipped(skipped, len(cepstra) + len(silent), request.data or "these files")
    passes, lines = Passes(model, cepstra), {key: "" if request.nbest else f"{key}\n" for key in silent}
    if request.nbest or request.ctm or request.rescore:
        lines |= _from_lists(request, passes, cepstra)
    else:
        heard = passes.transcripts(request.unit, request.mllr)
        lines |= {key: format_transcripts({key: words}) for key, words in heard.items()}
    text = "".join(lines.get(own.id, "") for own in utterances)
    if request.output:
        hosts.on_first(write_text)(request.output, text)
    elif hosts.is_first():
        sys.stdout.write(text)
