"""`jasr decode`: transcribing the user's recordings with a stored model."""

import itertools
import json
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jasr
from jasr.data.output_formats import check_room, file_format
from jasr.data.recordings import places_in_recordings
from jasr.files import (
    file_name,
    note_inputs,
    output_folder,
    protecting_inputs,
    refuse_file,
    refuse_outputs,
    write_output,
)
from jasr.files.outputs import set_aside_stale, unread_name, written_files
from jasr.language import Lexicon, format_lexicon
from jasr.lattices import Lattice, format_kaldi, format_slf
from jasr.runtime import hosts, listing, log
from jasr.scoring import format_ctm

_KALDI_ARCHIVE = "lattices.txt"


def _nbest_line(key: str, rank: int, heard: jasr.Transcription) -> str:
    line = dict(id=key, rank=rank, words=heard.text.split(), times=[word[1:3] for word in heard.words])
    line["confidences"] = [round(word.confidence or 0, 3) for word in heard.words]
    scores = {name: round(getattr(heard, name), 3) for name in ("score", "acoustic", "language")}
    return json.dumps(line | scores, ensure_ascii=False)


@hosts.on_first
def _write_guesses(guessed: Lexicon, path: Path | None, output: Path | None) -> None:
    if not path and output and (output.is_file() or not output.exists()):
        path = unread_name(output.with_name(f"{output.stem}.guesses.txt"))
    if not path:
        log.info("To keep the guesses as a lexicon, give --guesses=FILE.")
        return
    write_output(path, format_lexicon(guessed))
    log.info(f"The guesses are in {path}. Correct them, and give that file as --words.")


@hosts.on_first
def _write_lattices(lattices: Mapping[str, Lattice], folder: Path, kind: str) -> None:
    names = {key: f"{file_name(key)}.slf" for key in lattices} if kind == "slf" else {"": _KALDI_ARCHIVE}
    earlier = (name for name in written_files(folder) if name.endswith(".slf") or name == _KALDI_ARCHIVE)
    refuse_outputs(folder / name for name in names.values())
    set_aside_stale(folder, set(earlier) - set(names.values()))
    with output_folder(folder) as write:
        for key, name in names.items():
            parts = (
                [format_slf(lattices[key], key)]
                if kind == "slf"
                else map(format_kaldi, lattices.values(), lattices)
            )
            write(name, "".join(parts))


def refuse_clashing_flags(outputs: Mapping[str, Path | None], recording_times: bool) -> None:
    for (one, path), (other, second) in itertools.combinations(outputs.items(), 2):
        if path and second and path.resolve() == second.resolve():
            raise jasr.InputError(f"--{one} and --{other} are both {path}. Give each its own file.")
    if recording_times and not outputs["ctm"] and not file_format(outputs["output"] or ""):
        raise jasr.InputError("--recording_times changes only the CTM. Give --ctm=FILE too.")


def write_lines(lines: Sequence[str], output: Path | None) -> None:
    if output:
        hosts.on_first(write_output)(output, "".join(line + "\n" for line in lines))
    elif hosts.is_first():
        sys.stdout.writelines(line + "\n" for line in lines)


@protecting_inputs()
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
    words: Path | None = None,
    guesses: Path | None = None,
    lattices: Path | None = None,
    lattice_format: str = "slf",
    search: Mapping[str, Any] | None = None,
    mbr: bool = False,
    nbest: int = 0,
    unit: str = "word",
    mllr: bool = False,
    keep_noise: bool = False,
    recording_times: bool = False,
    encoding: str = "",
    channel: int | str | None = None,
    **language: Any,
) -> None:
    if bool(data) == bool(audio):
        raise jasr.InputError("give either --data=DATADIR or some audio files.")
    outputs = {"output": output, "ctm": ctm, "guesses": guesses, "lattices": lattices}
    refuse_clashing_flags(outputs, recording_times)
    corpus = jasr.read_corpus(data or audio, encoding=encoding, channel=channel)
    places = places_in_recordings(corpus, data, encoding) if recording_times else None
    timed = (
        output if output and file_format(output) and not (nbest and file_format(output) == "json") else None
    )
    if timed:
        if nbest:
            raise jasr.InputError(
                f"--nbest gives JSON lines, which {timed} cannot hold. Write to a .jsonl file."
            )
        check_room(timed, corpus, data, encoding)
    guessed: Lexicon = {}
    language.update(unit=unit, encoding=encoding, words=words, guessed=guessed)
    recognizer = jasr.load(model).with_search(**search or {}).with_language(lexicon, lm, **language)
    unsaid = (
        sorted(word for word in recognizer.model.lexicon if word not in recognizer.model.word_lm)
        if lexicon
        else []
    )
    if not lm and unit == "word" and 0 < len(unsaid) < len(recognizer.model.lexicon):
        log.warning(f"the model's language model lacks {listing(unsaid)}. To hear them, give another --lm.")

    @hosts.on_first
    def refuse_losses() -> None:
        note_inputs(filter(None, [rescore]))  # It is read only during the search.
        refuse_outputs([output, ctm, guesses])
        if lattices:
            refuse_file(lattices)

    refuse_losses()
    if guessed:
        _write_guesses(guessed, guesses, output)
    by_id: dict[str, Lattice] | None = {} if lattices else None
    options: dict[str, Any] = {"unit": unit, "mllr": mllr, "skip_bad": True, "keep_noise": keep_noise}
    if nbest or ctm or timed or rescore or lattices or mbr:
        options.update(
            rescore=rescore,
            confidence=bool(ctm or timed or nbest),
            encoding=encoding,
            minimum_risk=mbr,
            lattices=by_id,
        )
        lists = recognizer.decode_corpus(corpus, max(1, nbest), **options)
        texts = {key: ranked[0].text if ranked else "" for key, ranked in lists.items()}
    else:
        texts = recognizer.transcribe_corpus(corpus, **options)
    if lattices:
        _write_lattices(by_id or {}, lattices, lattice_format)
    if ctm:
        best = {key: ranked[0].words for key, ranked in lists.items() if ranked}
        hosts.on_first(write_output)(ctm, format_ctm(best, places=places))
    if timed:
        best = {key: ranked[0].words if ranked else [] for key, ranked in lists.items()}
        return hosts.on_first(jasr.write_words)(best, timed, corpus, data=data, encoding=encoding)
    if nbest:
        lines = [_nbest_line(key, *entry) for key, ranked in lists.items() for entry in enumerate(ranked, 1)]
    else:
        lines = [f"{key} {text}" if text else key for key, text in texts.items()]
    write_lines(lines, output)
