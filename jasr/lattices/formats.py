"""Lattices as HTK's and Kaldi's text."""

import re

from jasr.lattices.lattice import Lattice


def _htk_string(text: str) -> str:
    return re.sub(r"""\\|^['"]""", r"\\\g<0>", text)


def format_slf(lattice: Lattice, name: str) -> str:
    """Formats a lattice in HTK's Standard Lattice Format.

    Words are on the links, scores are natural logs, and a pause is written as `!NULL`.

    Args:
        lattice: The lattice.
        name: The utterance's id, for the header.

    Returns:
        The text of the file.
    """
    words = ["!NULL" if word is None else _htk_string(word) for word in lattice.words]
    lines = ["VERSION=1.0", f"UTTERANCE={_htk_string(name)}"]
    lines.append(f"lmscale={lattice.lm_weight:g} wdpenalty={0.0 - lattice.lm_weight * lattice.penalty:g}")
    lines.append(f"N={len(lattice.times)} L={len(lattice.sources)}")
    lines += [f"I={node} t={time:.3f}" for node, time in enumerate(lattice.times.tolist())]
    links = zip(
        lattice.sources, lattice.targets, lattice.labels, lattice.acoustic, lattice.language + lattice.lexical
    )
    for number, (source, target, label, acoustic, language) in enumerate(links):
        lines.append(f"J={number} S={source} E={target} W={words[label]} a={acoustic:.3f} l={language:.4f}")
    return "".join(line + "\n" for line in lines)


def format_kaldi(lattice: Lattice, name: str) -> str:
    """Formats a lattice as one entry of a Kaldi text archive of compact lattices.

    Words are written as text, which Kaldi's `sym2int.pl -f 3` converts to numbers. Each link has a graph cost and
    an acoustic cost, both negated natural logs. There are no transition ids.

    Args:
        lattice: The lattice.
        name: The utterance's id, which is the entry's key.

    Returns:
        The text of the entry.
    """
    words = ["<eps>" if word is None else word for word in lattice.words]
    links = zip(
        lattice.sources, lattice.targets, lattice.labels, lattice.language + lattice.lexical, lattice.acoustic
    )
    lines = [
        f"{source} {target} {words[label]} {0.0 - language:.4f},{0.0 - acoustic:.3f},"
        for source, target, label, language, acoustic in links
    ]
    return "".join(line + "\n" for line in (f"{name} ", *lines, f"{len(lattice.times) - 1} 0,0,", ""))
