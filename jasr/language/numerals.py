"""The ways to say what is written in digits: numbers, years, ordinals, decimals, percentages and money."""

import decimal
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import Any

import num2words

from jasr.errors import InputError

_CURRENCIES = {"$": "USD", "€": "EUR", "£": "GBP", "¥": "JPY", "₹": "INR", "₽": "RUB", "₩": "KRW"}
_SIGN = f"[{''.join(_CURRENCIES)}%]"
_NUMERAL = re.compile(
    rf"(?P<minus>(?<![^\s(])[-−])?(?P<before>{_SIGN})?(?P<digits>\d+(?:[.,']\d+)*|(?<![\w.])\.\d+)"
    rf"(?:(?P<after>{_SIGN})|(?P<ending>st|nd|rd|th|er|re|ème|e|de|ste|\.?[ºª]|'?s)(?![^\W\d]))?",
    re.IGNORECASE,
)
_CLOCK = re.compile(r"(\d\d?):([0-5]\d)")
# Digits grouped in thousands, or in Indian lakhs and crores, and then any fraction after a different separator.
# The other languages write a decimal comma.
_WITH_DECIMAL_POINT = ("am", "bn", "en", "he", "hi", "ja", "kn", "ko", "te", "th", "zh")
_GROUPED = re.compile(r"([1-9]\d{0,2}([.,'])(?:\d{2,3}\2)*\d{3})(?:(?!\2)[.,](\d+))?")
_DECIMAL = re.compile(r"(\d*)(?:([.,])(\d+))?")
_PERCENT = {
    "ca": "per cent", "cs": "procent", "da": "procent", "de": "Prozent", "en": "percent", "es": "por ciento",
    "fi": "prosenttia", "fr": "pour cent", "hu": "százalék", "id": "persen", "it": "per cento", "ja": "パーセント",
    "ko": "퍼센트", "nl": "procent", "no": "prosent", "pl": "procent", "pt": "por cento", "ro": "la sută",
    "ru": "процентов", "sv": "procent", "uk": "відсотків", "vi": "phần trăm",
}  # fmt: skip
# Decimal-point words that num2words lacks.
_POINTS = {"ar": ("فاصلة",), "es": ("coma",), "it": ("virgola",), "vi": ("phẩy",)}
# In the other languages, num2words names the wrong currency, or names it in English.
_WITH_CURRENCIES = [
    "ca",
    "ce",
    "cs",
    "cy",
    "de",
    "en",
    "eo",
    "es",
    "fi",
    "fr",
    "it",
    "kz",
    "lt",
    "nl",
    "pl",
    "pt",
    "ru",
    "sk",
    "sr",
    "tg",
    "uk",
]
# The currencies' names, in the order of `_CURRENCIES`. Where none is known, the international one stands in.
_CURRENCY_NAMES = {
    "": "dollar euro pound yen rupee rubel won",
    "ar": "دولار يورو جنيه ين روبية روبل وون",
    "da": "dollar euro pund yen rupi rubel won",
    "he": "דולר אירו פאונד ין רופי רובל וון",
    "ja": "ドル ユーロ ポンド 円 ルピー ルーブル ウォン",
    "ko": "달러 유로 파운드 엔 루피 루블 원",
    "no": "dollar euro pund yen rupi rubel won",
    "ru": "долларов евро фунтов иен рупий рублей вон",
    "sv": "dollar euro pund yen rupier rubel won",
    "th": "ดอลลาร์ ยูโร ปอนด์ เยน รูปี รูเบิล วอน",
    "tr": "dolar avro sterlin yen rupi ruble won",
}
_ROMAN = re.compile(r"(?=[MDCLXVI])M{0,3}(?:C[MD]|D?C{0,3})(?:X[CL]|L?X{0,3})(?:I[XV]|V?I{0,3})")
_ROMAN_VALUES = dict(zip("IVXLCDM", (1, 5, 10, 50, 100, 500, 1000)))
_HYPHENATED = re.compile(r"\W*\d+(?:[-‐‑–./()]+\d+)+\W*")
_ENGLISH_FRACTIONS = {"1/2": ["a half", "one half", "half"], "1/4": ["a quarter", "one quarter"]}
_ENGLISH_FRACTIONS |= {"3/4": ["three quarters"], "2/3": ["two thirds"], "1/3": ["a third"]}
# The most digits that are read as one number, and the most readings of one token.
_MOST_DIGITS, _MOST_READINGS = 15, 24


def known_language(code: str) -> str:
    """The code as num2words writes it. A region that it does not tell apart is dropped, as from en-US."""
    known = {name.lower(): name for name in num2words.CONVERTER_CLASSES}
    wanted = str(code).lower().replace("-", "_")
    if language := known.get(wanted) or known.get(wanted.partition("_")[0]):
        return language
    codes = ", ".join(sorted(known.values()))
    raise InputError(
        f"numbers cannot be read in the language {code!r}. Leave it out, or choose from {codes}."
    )


def _phrases(*choices: Iterable[str]) -> list[str]:
    """Joins one phrase from each of `choices`. Early phrases are combined first, so a limit drops the rarest."""
    best = [(0, "")]
    for phrases in map(list, choices):
        ways = ((rank + more, f"{said} {part}") for rank, said in best for more, part in enumerate(phrases))
        best = sorted(ways, key=lambda way: way[0])[:_MOST_READINGS]
    return [said for _, said in best]


class NumberReader:
    """Offers the readings of a token with digits in one language, the likeliest first.

    >>> NumberReader("en").readings("$3.50")[:3]
    ['three dollars fifty cents', 'three dollars and fifty cents', 'three dollars fifty']
    """

    def __init__(self, language: str) -> None:
        self._language = known_language(language)
        self._base = self._language.partition("_")[0]
        self._is_english = self._base == "en"

    def readings(self, token: str) -> list[str]:
        """The token's readings. Text between its numbers, as in B12 or 1984-85, stays as it is written."""
        choices, done = list[list[str]](), 0
        for numeral in _NUMERAL.finditer(token):
            between = token[done : numeral.start()]
            is_range = self._is_english and done and between in ("-", "–")
            choices += [["to", ""] if is_range else [between], self._numeral(numeral)]
            done = numeral.end()
        clock = _CLOCK.search(token)
        on_the_hour = self._on_the_hour(clock) if clock and clock[2] == "00" else []
        fractions = _ENGLISH_FRACTIONS.get(token.rstrip(".,;:!?"), []) if self._is_english else []
        usual = [*fractions, *on_the_hour, *_phrases(*choices, [token[done:]])]
        if not _HYPHENATED.fullmatch(token):
            return self._distinct(usual)
        # A telephone number has seven digits or more, and is not a range such as 1984-1985.
        groups = re.findall(r"\d+", token)
        is_round = len(groups[0]) == len(groups[1]) or groups[1].endswith("00") and groups[0].endswith("0")
        is_range = len(groups) == 2 and is_round and (len(groups[0]), groups[0]) < (len(groups[1]), groups[1])
        is_telephone = len("".join(groups)) >= 7 and not is_range and not re.search(r"[./]\d", token)
        at = 0 if is_telephone else _MOST_READINGS - 4
        return self._distinct([*usual[:at], *self._digit_by_digit("".join(groups)), *usual[at:]])

    def roman_readings(self, letters: str) -> list[str]:
        """The readings of a Roman numeral in capitals, as in "Chapter III" or "Henry VIII". Other text has none."""
        if not _ROMAN.fullmatch(letters):
            return []
        values = [_ROMAN_VALUES[letter] for letter in letters]
        number = sum(-value if value < after else value for value, after in zip(values, [*values[1:], 0]))
        ordinal = self._say(number, "ordinal") if number < 1000 else []
        titles = [f"the {each}" for each in ordinal if self._is_english]
        return self._distinct(
            [
                *(self._say(number, "year") if number > 1000 else []),
                *self._cardinal(number)[:2],
                *titles,
                *ordinal,
            ]
        )

    def sign_readings(self, sign: str) -> list[str]:
        """The readings of a sign that stands apart from its number, as in "5 %". Any other token has none."""
        if sign == "&" and self._is_english:
            return ["and"]
        return (
            self._distinct(self._units(sign, 5) + self._units(sign, 1)) if re.fullmatch(_SIGN, sign) else []
        )

    def scaled_readings(self, amount: str, following: str) -> tuple[list[str], list[str]] | None:
        """The readings of both tokens if a currency is read after the second, as in "$5 million". Else None."""
        numeral = _NUMERAL.fullmatch(amount)
        if not numeral or numeral["before"] not in _CURRENCIES:
            return None
        scales = [said.split()[-1].lower() for power in (3, 6, 9, 12) for said in self._say(10**power)]
        if not following.lower().startswith(tuple(scales)):
            return None
        units = self._units(numeral["before"], 5)
        amounts = [said for value in self._values(numeral["digits"]) for said in self._amount(*value)]
        if not amounts:
            return None
        return self._distinct(amounts), self._distinct(_phrases([following], [*units, ""]))

    def _distinct(self, phrases: Iterable[str]) -> list[str]:
        plain = (" ".join(phrase.replace(",", " ").split()) for phrase in phrases)
        return [*dict.fromkeys(filter(None, plain))][:_MOST_READINGS]

    def _say(self, number: Any, to: str = "cardinal", **options: str) -> list[str]:
        try:
            return [num2words.num2words(number, lang=self._language, to=to, **options)]
        except Exception:  # num2words raises different errors in each language for what it cannot say.
            return []

    def _on_the_hour(self, clock: re.Match[str]) -> list[str]:
        before, after = (self.readings(part) or [""] for part in clock.string.split(clock[0], 1))
        return _phrases(
            before, self._say(int(clock[1])), ["o'clock", ""] if self._is_english else [""], after
        )

    def _digit_by_digit(self, digits: str) -> list[str]:
        said = " ".join(word for digit in digits for word in self._say(int(digit)))
        if not self._is_english:
            return [said]
        with_oh = said.replace("zero", "oh")
        return [said, with_oh, *(re.sub(r"\b(\w+) \1\b", r"double \1", each) for each in (with_oh, said))]

    def _cardinal(self, number: int) -> list[str]:
        said = self._say(number) if number < 10**_MOST_DIGITS else []
        if self._is_english and said:
            said = [said[0].replace(" and ", " "), *said]
            said += [f"a {each[4:]}" for each in said if each.startswith("one ")]
            if 1000 < number < 10_000 and number % 1000 >= 100:
                hundreds = self._say(number // 100)
                rest = self._say(number % 100) if number % 100 else [""]
                said += _phrases(hundreds, ["hundred", "hundred and"] if number % 100 else ["hundred"], rest)
        return self._distinct(said)

    def _whole(self, digits: str) -> list[str]:
        """The readings of a bare run of digits, which may also be a year, a day of the month or a code."""
        spelled = self._digit_by_digit(digits)
        if len(digits) > _MOST_DIGITS:
            return spelled
        cardinal = self._cardinal(number := int(digits))
        if len(digits) > len(str(number)):
            return spelled + cardinal
        year = self._say(number, "year") if 1000 < number < 2100 else []
        day = self._say(number, "ordinal") if 0 < number <= 31 else []
        in_pairs = []
        if self._is_english and len(digits) in (3, 4) and number % 100:
            last = self._digit_by_digit(digits[-2:])[1:2] if number % 100 < 10 else self._say(number % 100)
            in_pairs = _phrases(self._say(number // 100), last)
        return [*(year + cardinal if number < 2000 else cardinal + year), *in_pairs, *spelled, *day]

    def _values(self, digits: str) -> list[tuple[str, str]]:
        """Splits a number into its whole part and its fraction.

        1,200 and 1.200 each have two meanings. The meaning that is usual in the language comes first.
        """
        values = []
        if grouped := _GROUPED.fullmatch(digits):
            values.append((grouped[1].replace(grouped[2], ""), grouped[3] or ""))
        if plain := _DECIMAL.fullmatch(digits):
            is_usual = (plain[2] == ".") == (self._base in _WITH_DECIMAL_POINT)
            values.insert(0 if is_usual else len(values), (plain[1], plain[3] or ""))
        return values[:1] if self._is_english else values

    def _amount(self, whole: str, fraction: str) -> list[str]:
        if max(len(whole), len(fraction)) > _MOST_DIGITS:
            return self._digit_by_digit(whole + fraction)
        wholes = self._cardinal(int(whole or 0))
        if not fraction:
            return wholes
        if not int(whole or 0):
            wholes = [*wholes, "", *(["oh", "nought"] if self._is_english else [])]
        point = getattr(num2words.CONVERTER_CLASSES[self._language], "pointword", None)
        points = [
            *_POINTS.get(self._base, ()),
            *([point] if isinstance(point, str) and point != "(.)" else []),
        ]
        fractions = self._distinct([*self._digit_by_digit(fraction)[:2], *self._whole(fraction)[:1]])
        as_library = self._say(float(f"{whole}.{fraction}")) if int(fraction) else wholes[:1]
        return _phrases(wholes, points, fractions) + as_library

    def _in_currency(self, amount: int | str, sign: str) -> list[str]:
        if self._base not in _WITH_CURRENCIES:
            return []
        return NumberReader(self._base)._say(decimal.Decimal(amount), "currency", currency=_CURRENCIES[sign])

    def _counted(self, sign: str, number: int) -> tuple[list[str], list[str]]:
        """The number as it is said before the currency, as in German's "ein Euro", and then the currency's names."""
        count = len(" ".join(self._say(number)).split())
        for words in (said.replace(",", " ").split() for said in self._in_currency(number, sign)):
            if name := [*filter(None, [" ".join(words[count : count + 1 + (words[count:][:1] == ["de"])])])]:
                # As in "two euros", and in "a five dollar bill".
                plural = ["euros"] if name == ["euro"] and number != 1 else []
                names = (
                    self._distinct([*plural, *name, name[0].removesuffix("s")]) if self._is_english else name
                )
                return [] if self._is_english else [" ".join(words[:count])], names
        return [], [
            _CURRENCY_NAMES.get(self._base, _CURRENCY_NAMES[""]).split()[list(_CURRENCIES).index(sign)]
        ]

    def _units(self, sign: str, number: int) -> list[str]:
        """The words for `sign` after `number`. A percent sign with no known word is kept."""
        return [_PERCENT.get(self._base, sign)] if sign == "%" else self._counted(sign, number)[1]

    def _money(self, sign: str, whole: str, fraction: str) -> Iterator[str]:
        if len(whole) > _MOST_DIGITS:
            yield from _phrases(self._amount(whole, fraction), self._units(sign, 5))
            return
        counted, units = self._counted(sign, number := int(whole or 0))
        wholes = self._distinct([*counted, *self._cardinal(number)])
        if len(fraction) == 2 and (cents := int(fraction)):
            in_full = self._in_currency(f"{whole}.{fraction}", sign)
            if self._is_english and in_full:
                small = in_full[0].rpartition(", ")[2]
                in_full = _phrases(wholes, units[:1], ["", "and"], [small]) if number else [small]
            yield from in_full + _phrases(wholes, [units[0], ""], self._say(cents))
        elif not fraction.strip("0"):
            fraction = ""
        yield from _phrases(self._amount(whole, fraction) if fraction else wholes, [*units, ""])
        if self._is_english and number == 1:
            yield from _phrases(["a"], units[:1], self._say(int(fraction)) if len(fraction) == 2 else [""])

    def _numeral(self, numeral: re.Match[str]) -> list[str]:
        digits = "".join(str(int(each)) if each.isdecimal() else each for each in numeral["digits"])
        sign, ending = numeral["before"] or numeral["after"], (numeral["ending"] or "").lower()
        values, said = self._values(digits), list[str]()
        if not values:
            # A date or a version, such as 3.11.2.
            points = ["", "point", "dot"] if self._is_english else [""]
            parts = [self._whole(part)[:2] for part in re.split("[.,']", digits)]
            said = [each for point in points for each in _phrases(*_between(parts, [point]))]
        for whole, fraction in values:
            if sign in _CURRENCIES:
                said += self._money(sign, whole, fraction)
            elif sign:
                said += _phrases(self._amount(whole, fraction), self._units(sign, 0))
            else:
                said += self._whole(digits) if digits.isdecimal() else self._amount(whole, fraction)
        is_whole = bool(values) and not values[0][1] and len(values[0][0]) <= _MOST_DIGITS
        ordinal = self._say(int(values[0][0]), "ordinal") if is_whole else []
        if ending.endswith("s"):
            said = [re.sub("y$", "ie", each) + "s" for each in said[:2]]
        elif ending:
            said = ordinal + [each.replace(" and ", " ") for each in ordinal] + said * (not self._is_english)
        elif not self._is_english and numeral.string[numeral.end() :].startswith("."):
            said += ordinal
        if numeral["minus"]:
            minus = [each.removesuffix(one) for each, one in zip(self._say(-1), self._say(1))]
            said = _phrases([*minus, ""], said)
        return self._distinct(said) or [numeral[0]]


def _between(parts: list[list[str]], joint: list[str]) -> list[list[str]]:
    return [*itertools.chain.from_iterable((joint, part) for part in parts)][1:]
