"""`jasr decode`: transcribing the user's recordings with a stored model, or a CTC network's stored scores."""

import dataclasses
import itertools
import json
import sys
from collections.abc import Callable, Mapping, Sequence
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
from jasr.files.matrices import matrix_listing
from jasr.files.outputs import set_aside_stale, unread_name, written_files
from jasr.language import Lexicon, format_lexicon
from jasr.lattices import Lattice, format_kaldi, format_slf
from jasr.runtime import hosts, listing, log
from jasr.scoring import format_ctm

_KALDI_ARCHIVE = "lattices.txt"


def _nbest_line(key: str, rank: int, hypothesis: jasr.Transcription) -> str:
    line = dict(
        id=key, rank=rank, words=hypothesis.text.split(), times=[word[1:3] for word in hypothesis.words]
    )
    line["confidences"] = [round(word.confidence or 0, 3) for word in hypothesis.words]
    scores = {name: round(getattr(hypothesis, name), 3) for name in ("score", "acoustic", "language")}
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


@dataclasses.dataclass(frozen=True)
class Outputs:
    """What the user asked `jasr decode` to write, for a model and for CTC scores alike."""

    output: Path | None = None
    ctm: Path | None = None
    guesses: Path | None = None
    lattices: Path | None = None
    lattice_format: str = "slf"
    nbest: int = 0
    recording_times: bool = False

    @classmethod
    def taken_from(cls, options: Mapping[str, Any]) -> tuple["Outputs", dict[str, Any]]:
        """Returns the outputs that a command's options name, and its other options."""
        names = {field.name for field in dataclasses.fields(cls)} & options.keys()
        return cls(**{name: options[name] for name in names}), {
            name: options[name] for name in options.keys() - names
        }

    def __post_init__(self) -> None:
        files = {
            name: path for name in ("output", "ctm", "guesses", "lattices") if (path := getattr(self, name))
        }
        for (one, path), (other, second) in itertools.combinations(files.items(), 2):
            if path.resolve() == second.resolve():
                raise jasr.InputError(f"--{one} and --{other} are both {path}. Give each its own file.")
        if self.recording_times and not self.ctm and not file_format(self.output or ""):
            raise jasr.InputError("--recording_times changes only the CTM. Give --ctm=FILE too.")
        if self.timed and self.nbest:
            raise jasr.InputError(
                f"--nbest gives JSON lines, which {self.timed} cannot hold. Write to a .jsonl file."
            )

    @property
    def timed(self) -> Path | None:
        """The output, if its format holds the words' times."""
        kind = file_format(self.output or "")
        return self.output if kind and not (self.nbest and kind == "json") else None

    def writer(self, corpus: list[jasr.Utterance], data: Path | None, encoding: str) -> Callable[..., None]:
        """Refuses, before any work, what could not be written. Returns a function that writes the results."""
        places = places_in_recordings(corpus, data, encoding) if self.recording_times else None
        if self.timed:
            check_room(self.timed, corpus, data, encoding)

        def write(
            lists: Mapping[str, list[jasr.Transcription]], lattices: Mapping[str, Lattice] | None = None
        ) -> None:
            best = {key: ranked[0].words if ranked else [] for key, ranked in lists.items()}
            if self.lattices:
                _write_lattices(lattices or {}, self.lattices, self.lattice_format)
            if self.ctm:
                hosts.on_first(write_output)(self.ctm, format_ctm(best, places=places))
            if self.timed:
                hosts.on_first(jasr.write_words)(best, self.timed, corpus, data=data, encoding=encoding)
            elif self.nbest:
                lines = [
                    _nbest_line(key, *each) for key, ranked in lists.items() for each in enumerate(ranked, 1)
                ]
                _write_lines(lines, self.output)
            else:
                self.write_texts({key: " ".join(word.label for word in words) for key, words in best.items()})

        return write

    def write_texts(self, texts: Mapping[str, str]) -> None:
        _write_lines([f"{key} {text}" if text else key for key, text in texts.items()], self.output)

    def refuse_losses(self, rescore: Path | None) -> None:
        note_inputs(filter(None, [rescore]))  # It is read only during the search.
        refuse_outputs([self.output, self.ctm, self.guesses])
        if self.lattices:
            refuse_file(self.lattices)


def _write_lines(lines: Sequence[str], output: Path | None) -> None:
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
    words: Path | None = None,
    search: Mapping[str, Any] | None = None,
    mbr: bool = False,
    unit: str = "word",
    mllr: bool = False,
    keep_noise: bool = False,
    encoding: str = "",
    channel: int | str | None = None,
    **others: Any,
) -> None:
    """`others` are the fields of `Outputs`, and options of `Recognizer.with_language`."""
    outputs, language = Outputs.taken_from(others)
    if bool(data) == bool(audio):
        raise jasr.InputError("give either --data=DATADIR or some audio files.")
    corpus = jasr.read_corpus(data or audio, encoding=encoding, channel=channel)
    write = outputs.writer(corpus, data, encoding)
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
    hosts.on_first(outputs.refuse_losses)(rescore)
    if guessed:
        _write_guesses(guessed, outputs.guesses, outputs.output)
    options: dict[str, Any] = {"unit": unit, "mllr": mllr, "skip_bad": True, "keep_noise": keep_noise}
    confidence = bool(outputs.ctm or outputs.timed or outputs.nbest)
    if not (confidence or rescore or outputs.lattices or mbr):
        return outputs.write_texts(recognizer.transcribe_corpus(corpus, **options))
    lattices: dict[str, Lattice] | None = {} if outputs.lattices else None
    options.update(
        rescore=rescore, confidence=confidence, encoding=encoding, minimum_risk=mbr, lattices=lattices
    )
    write(recognizer.decode_corpus(corpus, max(1, outputs.nbest), **options), lattices)


@protecting_inputs()
def decode_scores(
    data: Path | None,
    files: Sequence[Path],
    *,
    lexicon: Path | None,
    lm: Path | None,
    rescore: Path | None,
    search: Mapping[str, Any],
    mbr: bool,
    encoding: str,
    **others: Any,
) -> None:
    """`jasr decode --tokens`. `others` are the fields of `Outputs`, and options of `jasr.CtcRecognizer`."""
    outputs, options = Outputs.taken_from(others)
    if bool(data) == bool(files):
        raise jasr.InputError("give either --data=DATADIR or some .npy files.")
    options = {name: value for name, value in options.items() if value is not None}
    if (weights := options.keys() & {"lm_weight", "penalty"}) and not (lm or lexicon):
        raise jasr.InputError(
            f"--{min(weights)} does nothing in greedy decoding. Give --lm or --lexicon too."
        )
    recognizer = jasr.CtcRecognizer(lexicon=lexicon, lm=lm, encoding=encoding, **options).with_search(
        **search
    )
    corpus = jasr.read_corpus(matrix_listing(data) if data else files, encoding=encoding)
    write, lattices = outputs.writer(corpus, data, encoding), dict[str, Lattice]()
    outputs.refuse_losses(rescore)
    if outputs.nbest or outputs.lattices or rescore or mbr:
        wanted: dict = dict(
            rescore=rescore, minimum_risk=mbr, lattices=lattices if outputs.lattices else None
        )
        write(recognizer.decode_corpus(corpus, max(1, outputs.nbest), skip_bad=True, **wanted), lattices)
    elif outputs.ctm or outputs.timed:
        timed = recognizer.timed_words(corpus, skip_bad=True)
        write({key: [jasr.Transcription(words, 0, 0, 0)] for key, words in timed.items()})
    else:
        outputs.write_texts(recognizer.transcribe_corpus(corpus, skip_bad=True))
