"""Alignments to be compared: TextGrids, CTMs, and TIMIT's .wrd and .phn files."""

import collections
import contextlib
import os
import re
import urllib.parse
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from jasr.data.corpora.folders import files_under
from jasr.data.corpora.layouts import suffix_of
from jasr.data.corpora.names import as_id, ids_of_files
from jasr.data.corpora.toolkits.nist import COMMENT_MARKS, read_ctm_spans, timed_format
from jasr.errors import InputError
from jasr.files import Reading, read_lines
from jasr.files.audio.samples import sample_rate_of
from jasr.files.timed.spans import ALIGNED_SUFFIX, Span
from jasr.files.timed.textgrid import aligned_tier, read_textgrid
from jasr.runtime import counted, listing

TIERS = ("words", "phones")
_TIMIT_RATE = 16_000
_TIMIT_LINE = re.compile(r"(\d+)\s+(\d+)\s+(\S+)")
_KINDS = {".textgrid": "TextGrid", ".ctm": "CTM", ".wrd": "TIMIT", ".phn": "TIMIT"}
_REMEDY = "Give TextGrids with tiers named `words` or `phones`, a CTM, or TIMIT's .wrd and .phn files"

# By tier, and then by speaker.
Tiers = dict[str, dict[str, list[Span]]]


class Alignments(NamedTuple):
    """Alignments by id. For each id that has a separate file, `stems` has that file's path with a dummy suffix."""

    by_id: dict[str, Tiers]
    stems: dict[str, Path]


def _kind(path: Path) -> str | None:
    return _KINDS.get(suffix_of(path))


def _of_textgrid(path: Path, reading: Reading) -> Tiers:
    tiers: Tiers = {}
    intervals = [tier for tier in read_textgrid(path, reading).tiers if not tier.is_points]
    for tier in intervals:
        speaker, kind = aligned_tier(tier.name) or ("", "")
        if kind in TIERS:
            tiers.setdefault(kind, {}).setdefault(speaker, []).extend(tier.spans)
    # A file's only tier is taken for words, whatever its name, if each interval holds a single word.
    if not tiers and len(intervals) == 1 and all(len(span.label.split()) == 1 for span in intervals[0].spans):
        return {"words": {"": intervals[0].spans}}
    return tiers


def _sample_rate_beside(path: Path) -> int:
    for suffix in (".wav", ".WAV", ".flac", ".sph"):
        with contextlib.suppress(InputError):
            return sample_rate_of(path.with_suffix(suffix))
    return _TIMIT_RATE


def _of_timit(path: Path, reading: Reading) -> Tiers:
    spans, rate = [], _sample_rate_beside(path)
    for number, line in read_lines(path, reading):
        if not (match := _TIMIT_LINE.fullmatch(line)) or int(match[2]) < int(match[1]):
            raise InputError(
                f"{path}:{number}: this is not a line of TIMIT's. Write `start end label`, in samples."
            )
        spans.append(Span(match[3], int(match[1]) / rate, int(match[2]) / rate))
    return {"phones" if ".phn" in path.name.lower() else "words": {"": spans}}


def _stem(path: Path) -> Path:
    name = Path(path.name.removesuffix(".gz")).stem.removesuffix(ALIGNED_SUFFIX)
    return Path(os.path.abspath(path.parent), urllib.parse.unquote(name).replace("/", "\\") + ".stem")


def _one_for_each_file(files: list[Path], kind: str, reading: Reading) -> Alignments:
    by_stem: dict[Path, Tiers] = collections.defaultdict(dict)
    # jasr's `.aligned` outputs are read last, so that they override the input files beside them.
    for file in sorted(files, key=lambda file: file.stem.endswith(ALIGNED_SUFFIX)):
        by_stem[_stem(file)] |= (_of_textgrid if kind == "TextGrid" else _of_timit)(file, reading)
    ids = (key.replace("\\", "/") for key in ids_of_files(list(by_stem)))
    stems = {key: stem for key, stem in zip(ids, by_stem) if by_stem[stem]}
    if stems and (bare := [stem.stem for stem, tiers in by_stem.items() if not tiers]):
        reading.warn(
            f"there is no tier of words or phones in {counted(bare, 'TextGrid')}: {listing(bare, 3)}."
        )
    return Alignments({key: by_stem[stem] for key, stem in stems.items()}, stems)


def _of_ctms(files: list[Path], reading: Reading, default_tier: str) -> Alignments:
    by_id: dict[str, Tiers] = collections.defaultdict(dict)
    sources: dict[tuple[str, str], Path] = {}
    for file in files:
        # Only at the start of a word of the name, since telephone.ctm and triphone.ctm need not hold phones.
        hints = re.findall(r"(?<![a-z])(phone|phn|word)", file.name.lower())
        tier = ("words" if hints[-1] == "word" else "phones") if hints else default_tier
        lines = [row for row in read_lines(file, reading) if not row[1].startswith(COMMENT_MARKS)]
        if not _kind(file) and timed_format(file, lines) != "ctm":
            raise InputError(f"{file} is not an alignment. {_REMEDY}.")
        for key, channels in read_ctm_spans(lines, file).items():
            if (first := sources.setdefault((key, tier), file)) != file:
                raise InputError(f"{first} and {file} both have the {tier} of {key}. Give one of the two.")
            by_id[key][tier] = channels
    return Alignments(dict(by_id), {})


def read_alignments(
    path: Path, reading: Reading, kinds: Collection[str], ctm_tier: str
) -> Iterator[Alignments]:
    """Yields the alignments in each of the `kinds` of file found. A CTM holds `ctm_tier` unless named otherwise."""
    try:
        files = [file for file in files_under(path) if _kind(file)] if path.is_dir() else [path]
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check the path.") from error
    is_empty = True
    for kind in kinds:
        chosen = [file for file in files if (_kind(file) or "CTM") == kind]
        read = (
            _of_ctms(chosen, reading, ctm_tier)
            if kind == "CTM"
            else _one_for_each_file(chosen, kind, reading)
        )
        if read.by_id:
            is_empty = False
            yield read
    if is_empty:
        raise InputError(f"{path} holds no alignment. {_REMEDY}.")


def _longer_ids(stem: Path) -> list[str]:
    """Returns the ids that the file would have in corpora rooted in its ancestor folders, longest first."""
    parts = (*stem.parent.parts[1:], stem.stem)
    return [as_id("-".join(parts[first:])).casefold() for first in range(len(parts))]


def paired_ids(references: Alignments, hypotheses: Alignments) -> dict[str, str]:
    """Maps reference ids to hypothesis ids. They may differ, since an id includes folders only if file names clash."""
    if len(references.stems) == len(hypotheses.stems) == 1:
        return dict(zip(references.by_id, hypotheses.by_id))

    def names(side: Alignments, paired: Collection[str]) -> dict[str, str]:
        owners = collections.defaultdict(set)
        for key in side.by_id:
            for name in (key.casefold(), *(_longer_ids(side.stems[key]) if key in side.stems else ())):
                owners[name].add(key)
        return {
            name: min(keys) for name, keys in owners.items() if len(keys) == 1 and min(keys) not in paired
        }

    pairs = {key: key for key in references.by_id if key in hypotheses.by_id}
    reference_names = names(references, pairs)
    hypothesis_names = names(hypotheses, pairs)
    taken = set(pairs)
    for name in sorted(reference_names.keys() & hypothesis_names.keys(), key=lambda name: (-len(name), name)):
        # Do not pair by a bare file name, such as TIMIT's sa1, if the ids need their folders to tell speakers apart.
        is_whole = name in (reference_names[name].casefold(), hypothesis_names[name].casefold())
        is_longest = len(name) >= max(len(reference_names[name]), len(hypothesis_names[name]))
        if (
            is_whole
            and is_longest
            and reference_names[name] not in pairs
            and hypothesis_names[name] not in taken
        ):
            pairs[reference_names[name]] = hypothesis_names[name]
            taken.add(hypothesis_names[name])
    return pairs
