"""`jasr lexicon`: a stored model's lexicon, fitted to the user's speech."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jasr
from jasr.commands.outputs import input_files
from jasr.files import refuse_replacing, write_text
from jasr.language import Pronunciation, format_lexicon
from jasr.methods.lexicon import learn_entries
from jasr.runtime import Table, log, print_table


def _spelled(entries: Iterable[Pronunciation]) -> str:
    return " | ".join(" ".join(entry.phones) for entry in entries)


def run_lexicon(
    model_path: Path, data: Path, corpus: list[jasr.Utterance], output: Path, **settings: Any
) -> None:
    model = jasr.load(model_path).model
    refuse_replacing(output, input_files(model_path, data, corpus))
    changes = learn_entries(model, corpus, **settings)
    lexicon, rows = model.lexicon | {word: change.entries for word, change in changes.items()}, []
    write_text(output, format_lexicon(lexicon))
    for word in sorted(
        changes, key=lambda word: (changes[word].gain is not None, -(changes[word].gain or 0))
    ):
        (entries, tokens, gain), before = changes[word], _spelled(model.lexicon.get(word, ()))
        rows.append([word, str(tokens), "new" if gain is None else f"{gain:+.1f}", before, _spelled(entries)])
    if rows:
        print_table(
            Table("Entries that changed", ["word", "tokens", "log likelihood gain", "before", "after"], rows)
        )
    log.info(f"{len(changes)} of {len(lexicon)} entries changed: see {output}")
