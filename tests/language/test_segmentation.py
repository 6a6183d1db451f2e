import pytest

from jasr.language.segmentation import segment

VOCABULARY = {"研究", "研究生", "生命", "起源", "的", "卡拉OK", "ice", "cream"}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("研究生命的起源", "研究 生命 的 起源"),  # The longest match would strand 命.
        ("研究生 的卡拉OK", "研究生 的 卡拉OK"),
        ("猫狗的GPU", "猫 狗 的 GPU"),
        ("icecream café", "icecream café"),
    ],
)
def test_unspaced_text_is_cut_into_the_fewest_known_words(text, words):
    assert segment(text.split(), VOCABULARY) == tuple(words.split())
