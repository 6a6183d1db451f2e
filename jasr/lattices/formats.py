"""Lattices as HTK's and Kaldi's text."""

import collections
import re

from jasr.lattices.lattice import Lattice


def _htk_string(text: str) -> str:
    return re.sub(r"""\\|^['"]""", r"\\\g<0>", text)


def format_slf(lattice: Lattice, name: str) -> str:
    """Formats a lattice in HTK's Standard Lattice Format.

    Words are on the links, scores are natural logs, and a pause is written as `!NULL`. HTK keeps each word on
    the node where it ends. So where different words end at one node, each gets a node of its own there, and a `!NULL`
    link that scores 0 leads on.

    Args:
        lattice: The lattice.
        name: The utterance's id, for the header.

    Returns:
        The text of the file.
    """
    words = ["!NULL" if word is None else _htk_string(word) for word in lattice.words]
    lines = ["VERSION=1.0", f"UTTERANCE={_htk_string(name)}"]
    lines.append(f"lmscale={lattice.lm_weight:g} wdpenalty={0.0 - lattice.lm_weight * lattice.penalty:g}")
    ends = [(target, words[label]) for target, label in zip(lattice.targets.tolist(), lattice.labels)]
    counts = collections.Counter(target for target, _ in set(ends))
    own = {end for end in ends if counts[end[0]] > 1 and end[1] != "!NULL"}
    # A word's own node comes just before the lattice's, whose key has no word.
    keys = sorted(
        [*own, *((node, "") for node in range(len(lattice.times)))], key=lambda key: (key[0], not key[1], key)
    )
    nodes = {key: number for number, key in enumerate(keys)}
    scores = zip(lattice.sources.tolist(), ends, lattice.acoustic, lattice.language + lattice.lexical)
    links = [
        (nodes[source, ""], nodes[end if end in own else (end[0], "")], end[1], *rest)
        for source, end, *rest in scores
    ]
    links += [(nodes[end], nodes[end[0], ""], "!NULL", 0, 0) for end in own]
    lines.append(f"N={len(nodes)} L={len(links)}")
    lines += [f"I={number} t={lattice.times[node]:.3f}" for (node, _), number in nodes.items()]
    for number, (source, target, word, acoustic, language) in enumerate(
        sorted(links, key=lambda link: link[0])
    ):
        lines.append(f"J={number} S={source} E={target} W={word} a={acoustic:.3f} l={language:.4f}")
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
