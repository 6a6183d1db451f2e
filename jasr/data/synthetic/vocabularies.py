"""What the synthetic corpora say."""

import dataclasses
from typing import NamedTuple

from jasr.data.corpora.fsdd import DIGIT_PRONUNCIATIONS


class Word(NamedTuple):
    written: str
    spoken: str  # What eSpeak is given.
    phones: str  # Separated by spaces. Empty in a language that has no lexicon.


@dataclasses.dataclass(frozen=True)
class Language:
    voice: str
    words: tuple[Word, ...]
    separator: str = " "  # Between the words of a transcript.


_ENGLISH = {word: " ".join(choices[0]) for word, choices in DIGIT_PRONUNCIATIONS.items()} | {
    "BACK": "B AE K",
    "CALL": "K AO L",
    "DOWN": "D AW N",
    "ENTER": "EH N T ER",
    "ERASE": "IH R EY S",
    "GO": "G OW",
    "HELP": "HH EH L P",
    "LEFT": "L EH F T",
    "MUSIC": "M Y UW Z IH K",
    "NEXT": "N EH K S T",
    "NO": "N OW",
    "OPEN": "OW P AH N",
    "PLAY": "P L EY",
    "PLEASE": "P L IY Z",
    "REPEAT": "R IH P IY T",
    "RIGHT": "R AY T",
    "START": "S T AA R T",
    "STOP": "S T AA P",
    "UP": "AH P",
    "YES": "Y EH S",
}
# Lower case, or eSpeak may spell a word out.
ENGLISH = Language("en-us", tuple(Word(word, word.lower(), phones) for word, phones in _ENGLISH.items()))

# Numbered pinyin fixes each reading and tone, where characters would leave them to eSpeak's dictionary.
# No character is in two words, so a transcript without spaces splits in only one way.
MANDARIN = Language(
    "cmn-latn-pinyin",
    (
        Word("零", "ling2", "l ing2"),
        Word("一", "yi1", "y i1"),
        Word("二", "er4", "er4"),
        Word("三", "san1", "s an1"),
        Word("四", "si4", "s ii4"),  # ii and iii: the vowels of si and shi, which are not that of yi.
        Word("五", "wu3", "w u3"),
        Word("六", "liu4", "l iu4"),
        Word("七", "qi1", "q i1"),
        Word("八", "ba1", "b a1"),
        Word("九", "jiu3", "j iu3"),
        Word("十", "shi2", "sh iii2"),
        Word("请", "qing3", "q ing3"),
        Word("你好", "ni2hao3", "n i2 h ao3"),
        Word("谢谢", "xie4xie5", "x ie4 x ie5"),
        Word("再见", "zai4jian4", "z ai4 j ian4"),
        Word("打开", "da3kai1", "d a3 k ai1"),
        Word("关闭", "guan1bi4", "g uan1 b i4"),
        Word("停止", "ting2zhi3", "t ing2 zh iii3"),
        Word("播放", "bo1fang4", "b o1 f ang4"),
        Word("音乐", "yin1yue4", "y in1 y ve4"),
        Word("电话", "dian4hua4", "d ian4 h ua4"),
        Word("北京", "bei3jing1", "b ei3 j ing1"),
        Word("计算机", "ji4suan4ji1", "j i4 s uan4 j i1"),
        Word("图书馆", "tu2shu1guan3", "t u2 sh u1 g uan3"),
        Word("火车站", "huo3che1zhan4", "h uo3 ch e1 zh an4"),
    ),
    separator="",
)
