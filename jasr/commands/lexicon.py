"""`jasr lexicon`: a stored model's lexicon, fitted to the user's speech."""

from collections.abc import Iterable
from pathlib import Path

from jasr.alignment.aligner import Aligner
from jasr.commands.align import read_transcribed
from jasr.data.corpora.layouts import read_corpus
from jasr.data.feature_set import FeatureSet
from jasr.data.screening import refuse_empty_transcripts
from jasr.files.atomic import write_text
from jasr.files.outputs import refuse_replacing
from jasr.files.reading import Reading
from jasr.language.lexicon import Pronunciation, format_lexicon
from jasr.methods.bpc.scorer import widened
from jasr.methods.lexicon.baseform_search import SearchSettings
from jasr.methods.lexicon.stages import report_fallback
from jasr.methods.lexicon.update import Change, Settings, update_lexicon
from jasr.models.model import Model
from jasr.runs.stored_models import input_files, open_model
from jasr.runtime.console import Table, listing, log, print_table
from jasr.training.speaker_features import supervised_features


def learn_entries(
    model: Model, speech: FeatureSet, rounds: int, settings: Settings, search_settings: SearchSettings
) -> dict[str, Change]:
    """The HMMs stay as they are. A word's gains add up over the rounds."""
    aligner, changes, original = Aligner(), dict[str, Change](), model.lexicon
    speech, alignments = aligner.aligned(model, speech)
    for _ in range(rounds):
        update, alignments = update_lexicon(
            model, speech, alignments, aligner, settings, search_settings, changes.keys() - original.keys()
        )
        report_fallback(update)
        if not update.changes:
            break
        for word, change in update.changes.items():
            gain = (change.gain or 0) + (changes[word].gain or 0 if word in changes else 0)
            changes[word] = change._replace(gain=gain if word in original else None)
        model = update.applied_to(model)
    return {word: change for word, change in changes.items() if change.entries != original.get(word)}


def _spelled(entries: Iterable[Pronunciation]) -> str:
    return " | ".join(" ".join(entry.phones) for entry in entries)


def run_lexicon(
    model_path: Path,
    data: Path,
    output: Path,
    rounds: int,
    settings: Settings,
    search_settings: SearchSettings,
    reading: Reading,
) -> None:
    model, utterances = open_model(model_path), read_corpus(data, reading)
    refuse_replacing(output, input_files(model_path, data, utterances))
    cepstra = read_transcribed(model, utterances, data, "learn")
    refuse_empty_transcripts(cepstra, data)
    changes = learn_entries(
        widened(model), supervised_features(model, cepstra, Aligner()), rounds, settings, search_settings
    )
    lexicon = model.lexicon | {word: change.entries for word, change in changes.items()}
    write_text(output, format_lexicon(lexicon))
    if missing := sorted({word for own in cepstra.utterances for word in own.words or ()} - lexicon.keys()):
        log.warning(f"no token of {listing(missing)} could be used. Record each alone, or in a short phrase.")
    rows = [
        [
            word,
            str(tokens),
            "new" if gain is None else f"{gain:+.1f}",
            _spelled(model.lexicon.get(word, ())),
            _spelled(entries),
        ]
        for word, (entries, tokens, gain) in sorted(
            changes.items(), key=lambda item: (item[1].gain is not None, -(item[1].gain or 0))
        )
    ]
    if rows:
        print_table(
            Table("Entries that changed", ["word", "tokens", "log likelihood gain", "before", "after"], rows)
        )
    log.info(f"{len(changes)} of {len(lexicon)} entries changed: see {output}")
