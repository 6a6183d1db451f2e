"""The page for reviewing alignments, against planted times and samples. The slow tests open it in Chromium."""

import base64
import dataclasses
import html
import io
import os
import re
import shutil

import numpy as np
import PIL.Image
import pytest
import soundfile

import jasr
from jasr import Alignment, Utterance
from jasr.files.audio import commands
from jasr.runs import alignment_page
from jasr.runs.report import clips
from jasr.scoring import Span
from tests.tones import RATE as TONES_RATE

RATE = 16_000
MARKUP = [
    "</script><script>window.ran=1</script>",
    "<b>bold</b>",
    '"onclick="window.ran=1',
    "it's&amp;",
    "{{7*7}}",
]


def noise(seconds, rate=RATE, seed=0):
    """No two stretches of it are alike, and it reaches full scale every few samples."""
    return np.random.default_rng(seed).normal(0, 0.7, round(seconds * rate)).clip(-1, 1).astype(np.float32)


def aligned(text="one two", confidence=0.5, status="ok", reason=""):
    """Each word takes 0.347 s, which is no multiple of a frame."""
    times = [round(0.123 + 0.347 * number, 3) for number in range(len(text.split()) + 1)]
    words = [Span(*word, confidence) for word in zip(text.split(), times, times[1:])]
    phones = [Span("AH", word.start, round(word.start + 0.051, 3)) for word in words]
    return Alignment(words, phones, times[-1] + 0.1, status, confidence, reason)


def failed(reason):
    return Alignment([], [], 0.0, "failed", None, reason)


def ids(page):
    return [html.unescape(key) for key in re.findall(r'class="id"><bdi>(.*?)</bdi>', page)]


def sounds(page):
    levels = [
        np.frombuffer(base64.b64decode(html.unescape(text)), "i1") / 127
        for text in re.findall(r'data-sound="(.*?)"', page)
    ]
    return [np.sign(level) * (256 ** np.abs(level) - 1) / 255 for level in levels]


def stretches(page):
    return [(float(start), float(end)) for start, end in re.findall(r'class="times">(\S+) to (\S+) s', page)]


def assert_same_sound(heard, samples):
    """As near as 8 bits of μ-law come."""
    assert len(heard) == len(samples)
    np.testing.assert_allclose(heard, samples, rtol=0.025, atol=2e-4)


def test_every_kind_of_audio_gives_its_own_samples(tmp_path, monkeypatch):
    left, right, alignment = noise(5), noise(5, seed=1), aligned()._replace(duration=1.0)
    soundfile.write(path := tmp_path / "call.wav", np.stack([left, right], 1), RATE, "FLOAT")
    monkeypatch.setattr(commands, "_allowed", True)
    corpus = [
        Utterance("segment", path, start=2.5, end=3.5, channel=1),
        Utterance("quiet array", left / 100, sample_rate=RATE),
        Utterance("command", tmp_path / "wav.scp", command=f"cat '{path}'", start=1, channel=0),
        Utterance("telephone", right[:8000], sample_rate=8000),
        Utterance("overshoot", path, start=4.25, end=5.25, channel=0),
    ]
    page = alignment_page({utterance.id: alignment for utterance in corpus}, corpus)
    planted = (
        right[40_000:56_000],
        left[:RATE],
        left[RATE : 2 * RATE],
        right[:8000],
        np.pad(left[68_000:], (0, 4000)),
    )
    for heard, samples in zip(sounds(page), planted, strict=True):
        assert_same_sound(heard, samples)
    assert stretches(page)[0] == (2.5, 3.5) and "call.wav, channel 1" in page


@pytest.mark.parametrize("rate, speed, top", [(44_100, 1, 8000), (6000, 1, 4000), (RATE, 1.25, 8000)])
def test_the_spectrogram_has_a_tone_at_its_time_and_pitch(rate, speed, top):
    times = np.arange(round(2 * speed * rate)) / rate / speed
    tone = np.sin(2 * np.pi * 2000 * times) * ((times > 0.5) & (times < 0.75))
    utterance = Utterance("a", tone, sample_rate=rate, speed=speed)
    page = alignment_page({"a": aligned()._replace(duration=2.0)}, [utterance])
    image = np.array(PIL.Image.open(io.BytesIO(base64.b64decode(re.search(r'jpeg;base64,(.*?)"', page)[1]))))
    row = image[round(len(image) * (1 - 2000 / top))]
    dark = 2 * np.flatnonzero(row < 80) / len(row)
    assert (dark[0], dark[-1]) == pytest.approx((0.5, 0.745), abs=0.006)
    assert image[len(image) // 8, round(0.3 * len(row))] > 150


def test_an_utterance_without_audio_keeps_its_tiers_and_says_why(tmp_path):
    soundfile.write(tmp_path / "shortened.wav", noise(0.1), RATE)
    os.mkfifo(tmp_path / "pipe.wav")
    corpus = {
        "stored features": Utterance("scores", tmp_path / "scores.npy"),
        "features or scores": Utterance("archive", tmp_path / "feats.ark", offset=12),
        "No such file": Utterance("gone", tmp_path / "gone\udcff.wav"),
        "has no span": Utterance("shortened", tmp_path / "shortened.wav"),
        "read twice": Utterance("pipe", tmp_path / "pipe.wav"),
        "runs only when asked": Utterance("command", tmp_path / "wav.scp", command="echo unasked"),
    }
    keys = [*(utterance.id for utterance in corpus.values()), "unlisted"]
    page = alignment_page(dict.fromkeys(keys, aligned()), list(corpus.values()))
    for article, why in zip(
        page.encode().decode().split("<article>")[1:], [*corpus, "no recording"], strict=True
    ):
        assert why in article and "<span>two</span><small>0.50</small>" in article and "<img" not in article


def test_slow_reading_opens_no_further_recording(tmp_path, monkeypatch):
    for name in "ab":
        soundfile.write(tmp_path / f"{name}.wav", noise(1), RATE)
    corpus = [Utterance(key, tmp_path / f"{key[0]}.wav") for key in ("a1", "b1", "a2")]
    monkeypatch.setattr(clips, "_MOST_READING_SECONDS", 0)
    page = alignment_page({utterance.id: aligned() for utterance in corpus}, corpus)
    assert ["data-sound" in article for article in page.split("<article>")[1:]] == [True, False, True]
    assert "slow to read" in page


def test_silence_and_empty_transcripts_have_a_page():
    alignments = {
        "long": Alignment([], [], 25.0, "ok", None, ""),
        "unsaid": Alignment(
            [Span("never", 0.0, 0.0, 0.0)], [], 0.0, "suspect", float("nan"), "nothing was said"
        ),
    }
    page = alignment_page(
        alignments, [Utterance(key, np.zeros(25 * RATE), sample_rate=RATE) for key in alignments]
    )
    assert ids(page) == ["unsaid", "long"] and "<s>never</s>" in page
    assert [sound.any() for sound in sounds(page)] == [False, False]
    assert "0 failed, 0 suspect and 0 ok" in alignment_page({}, [])


def test_an_hour_shows_its_faults_at_their_true_times(tmp_path):
    """The file is sparse, with noise only about the faults."""
    rate, offset, faults = 8000, 100, [3000, 1200, 2000]
    with soundfile.SoundFile(path := tmp_path / "hour.wav", "w", rate, 1) as file:
        for fault in [*sorted(faults), 3700]:
            file.write(np.zeros((offset + fault - 10) * rate - file.frames, np.int16))
            file.write(noise(20, rate, fault))
    times = [number / 2 for number in range(7200) if not 6000 <= number < 6120]
    words = [Span("word", time, time + 0.5, 0.1 if 2000 <= time < 2003 else 0.9) for time in times]
    words[2400:2400] = [Span("added", 1200.0, 1200.0, 0.0)] * 100
    words[1000:1000] = [Span(label, 500.0, 500.0, 0.0) for label in ("[no", "fault]", "—")]
    alignment = Alignment(words, words, 3600.0, "suspect", 0.9, "a reason", [Span("", 3000.0, 3060.0)])
    page = alignment_page({"hour": alignment}, [Utterance("hour", path, start=offset)])
    for fault, (start, end), heard in zip(faults, stretches(page)[:3], sounds(page)[:3], strict=True):
        assert start + 2 < offset + fault < end - 2
        first = round((start - (offset + fault - 10)) * rate)
        assert_same_sound(heard, noise(20, rate, fault)[first : first + round((end - start) * rate)])
    assert "Not in the transcript: 3100.000 to 3160.000 s" in page
    assert "100 words not said, at 1300.000 s" in page and "2101.000 to 2101.500 s, confidence 0.10" in page
    ordered = sorted(stretches(page))
    assert all(end <= start for (_, end), (start, _) in zip(ordered, ordered[1:])) and len(page) < 3e6


def test_a_large_corpus_makes_a_small_page_of_its_worst(tmp_path):
    soundfile.write(path := tmp_path / "a.wav", noise(16), RATE)
    sentence, confidences = aligned("something " * 40), np.random.default_rng(0).permutation(100_000) / 1e5
    alignments = {
        f"u{number}": sentence._replace(confidence=value) for number, value in enumerate(confidences)
    }
    alignments |= {f"f{number}": failed("why " * 1000) for number in range(3000)}
    worst = [f"u{number}" for number in confidences.argsort()[:2000]]
    page = alignment_page(alignments, [Utterance(key, path) for key in worst])
    assert ids(page) == [f"f{number}" for number in range(500)] + worst
    assert "2,500 more failed" in page and "98,000 more" in page
    assert 120 <= sum(map(len, sounds(page))) / RATE < 140 and len(page.encode()) < 6e6


# In the browser.

FLAGS = (
    "--disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update"
)
# Notes what reaches the loudspeaker, and lets it play.
LISTENER = """
window.played = [];
const { start, stop, connect } = AudioBufferSourceNode.prototype;
Object.assign(AudioBufferSourceNode.prototype, {
  connect(node) { this.heard = node === this.context.destination; return connect.call(this, node); },
  start(...times) {
    const samples = [...this.buffer.getChannelData(0)];
    played.push(this.note = { samples, times, rate: this.buffer.sampleRate, heard: this.heard });
    this.addEventListener("ended", () => { this.note.ended = true; });
    start.apply(this, times);
  },
  stop() { this.note.stopped = true; stop.call(this); },
});
"""


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if not path:
        pytest.skip("needs Chromium on the PATH: apt-get install chromium")
    driver = pytest.importorskip("playwright.sync_api", reason="needs Playwright: pip install playwright")
    with driver.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=[*FLAGS.split(), "--disable-sync"])


@pytest.fixture
def visit(browser, tmp_path):
    """Opens the page from a file. The test fails if the page then has an error or asks for anything else."""
    tab, path, errors, requests = browser.new_page(), tmp_path / "review.html", [], []
    tab.on("pageerror", lambda error: errors.append(error))
    # Which is also where the page's own policy reports a request that it refused.
    tab.on("console", lambda message: message.type == "error" and errors.append(message.text))
    tab.on("request", lambda request: requests.append(request.url))
    tab.add_init_script(LISTENER)

    def open_page(alignments, corpus):
        path.write_text(alignment_page(alignments, corpus), encoding="utf-8")
        tab.goto(path.as_uri())
        return tab

    yield open_page
    assert tab.evaluate("window.ran") is None
    tab.close()
    assert errors == [] and [url for url in requests if not url.startswith("data:")] == [path.as_uri()]


def assert_played(tab, samples, span, rate=RATE):
    (sound,) = tab.evaluate("played.splice(0)")
    assert sound["heard"] and sound["rate"] == rate and sound["times"] == []
    assert_same_sound(sound["samples"], samples[round(span.start * rate) : round(span.end * rate)])


@pytest.mark.slow
def test_the_list_is_in_order_of_doubt_and_markup_stays_text(visit):
    text = " ".join(MARKUP)
    alignments = {f"{MARKUP[1]}{number}": aligned(text, 0.9 - number / 100) for number in range(25)}
    expected = [MARKUP[0], MARKUP[2], *reversed(alignments)]
    doubted = aligned(text, 0.95, "suspect", text)
    alignments[MARKUP[2]] = doubted._replace(
        words=[*doubted.words, Span(MARKUP[0], 1.9, 1.9, 0.0)], phones=doubted.words
    )
    alignments[MARKUP[0]] = failed(text)
    tab = visit(
        alignments, [Utterance(key, noise(2), text, sample_rate=RATE, recording=text) for key in expected[:3]]
    )
    assert tab.locator(".id").all_text_contents() == expected
    assert tab.locator(".reason").all_text_contents() == [text, text]
    first = tab.locator("article").first
    for labels in (".text .word span", ".words .word span", ".phones span"):
        assert first.locator(labels).all_text_contents() == MARKUP
    assert first.locator("s").text_content() == MARKUP[0]
    assert tab.locator("#others div[dir]").last.text_content() == text
    for word, label in zip(first.locator(".words .word").all(), MARKUP):
        word.click()
        assert label in first.locator("output").text_content()
    assert (tab.locator("script").count(), tab.locator("b, [onclick]").count()) == (1, 0)
    assert tab.evaluate("[...document.images].map(image => image.naturalHeight > 0)") == [True, True]


@pytest.mark.slow
def test_a_click_or_a_key_plays_exactly_that_word(visit, tmp_path):
    """In a stretch from the middle of a segment of one channel."""
    soundfile.write(path := tmp_path / "call.wav", np.stack([noise(50), noise(50, seed=1)], 1), RATE, "FLOAT")
    samples, alignment = (
        noise(50, seed=1)[round(7.25 * RATE) :],
        aligned(" ".join(f"w{n}" for n in range(100))),
    )
    words, lacking = alignment.words, Span("", alignment.words[60].start, alignment.words[62].end)
    alignment = alignment._replace(words=words[:60] + words[63:], untranscribed=[lacking])
    tab = visit({"a": alignment}, [Utterance("a", path, start=7.25, channel=1)])
    figure = tab.locator("figure").first
    word = figure.locator(".words .word", has_text="w58")
    word.click()
    tab.wait_for_function("() => played[0].ended")
    assert_played(tab, samples, words[58])
    # It is drawn over its own part of the spectrogram.
    start, end = map(float, re.findall(r"[\d.]+", figure.locator(".times").text_content()))
    box, image = word.bounding_box(), figure.locator("img").bounding_box()
    edges = (np.array([box["x"], box["x"] + box["width"]]) - image["x"]) / image["width"]
    assert start + edges * (end - start) - 7.25 == pytest.approx(words[58][1:3], abs=0.01)

    figure.locator(".words .untranscribed").click()
    assert_played(tab, samples, lacking)
    figure.locator('.phone[title*="27.499 to"]').click()
    assert_played(tab, samples, alignment.phones[58])
    figure.locator(".text .word", has_text="w56").focus()
    for keys, number in [(["Enter"], 56), (["Tab", "Space"], 57), (["ArrowRight"], 58), (["ArrowLeft"], 57)]:
        for key in keys:
            tab.keyboard.press(key)
        assert_played(tab, samples, words[number])
    figure.locator(".all").click()
    assert not tab.evaluate("played[0].stopped")
    tab.keyboard.press("Escape")
    assert tab.evaluate("played[0].stopped")


@pytest.mark.slow
def test_text_runs_in_its_own_direction_and_time_to_the_right(visit):
    alignments = {"hebrew": aligned("שלום, עולם יפה!"), "chinese": aligned("你好， 美丽的 世界。")}
    tab = visit(alignments, [Utterance(key, noise(2), sample_rate=RATE) for key in alignments])
    for article, direction in zip(tab.locator("article").all(), [-1, 1], strict=True):
        for line, sign in [(".text", direction), (".words", 1)]:
            lefts = [word.bounding_box()["x"] for word in article.locator(f"{line} .word").all()]
            assert np.sign(np.diff(lefts)).tolist() == [sign, sign]
    tab.locator(".text .word").first.press("ArrowLeft")
    assert_played(tab, noise(2), alignments["hebrew"].words[1])


@pytest.mark.slow
def test_a_real_alignment_of_a_transcript_with_markup(visit, tones, tones_workdir):
    utterance = jasr.read_corpus(tones / "test")[0]
    first, second = utterance.words
    # The aligner drops whole tags, but not one that is left open.
    utterance = dataclasses.replace(utterance, words=(f"<b>{first}</b>", f'"{second}"', "</script", "<b"))
    alignments = jasr.load(tones_workdir).align_corpus([utterance])
    tab = visit(alignments, [utterance])
    shown = tab.locator(".text").text_content()
    assert f'"{second}" </script <b' in shown and tab.locator("b").count() == 0
    word = alignments[utterance.id].words[1]
    tab.locator(f'.words .word[title*="{word.start:.3f} to"]').click()
    samples = utterance.samples(TONES_RATE)
    assert_played(tab, samples / np.abs(samples).max(), word, TONES_RATE)
