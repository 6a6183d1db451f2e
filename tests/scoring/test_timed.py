import numpy as np
from praatio import textgrid

from jasr.files.timed.spans import Span, format_ctm, format_tiers


def read_back(tmp_path, tiers, duration):
    path = tmp_path / "a.TextGrid"
    path.write_text(format_tiers(tiers, duration), encoding="utf-8")
    grid = textgrid.openTextgrid(str(path), includeEmptyIntervals=True)
    return {tier.name: [(label, start, end) for start, end, label in tier.entries] for tier in grid.tiers}


def test_ctm_is_sorted_and_gives_durations():
    spans = {"b": [Span("好", 0.3, 1.0), Span("你", 0.1, 0.1 + 0.2)], "a": [Span("x", 0, 2)], "c": []}
    assert format_ctm(spans) == "a 1 0.000 2.000 x\nb 1 0.100 0.200 你\nb 1 0.300 0.700 好\n"


def test_textgrid_fills_gaps_and_keeps_labels(tmp_path):
    words = [Span('say "é"', 0.5, 1.0), Span("你好", 1.5, 2.0)]
    assert read_back(tmp_path, {"words": words, "phones": []}, 3) == {
        "words": [("", 0, 0.5), words[0][:3], ("", 1, 1.5), words[1][:3], ("", 2, 3)],
        "phones": [("", 0, 3)],
    }


def test_textgrid_has_no_slivers_or_overhangs(tmp_path):
    spans = [Span("a", 0, np.float32(0.3)), Span("empty", 0.3, 0.3), Span("b", 0.1 + 0.2, 1.01)]
    assert read_back(tmp_path, {"words": spans}, 1.0) == {"words": [("a", 0, 0.3), ("b", 0.3, 1)]}
