"""The top-level `jasr.*` names, which do from Python everything that the commands do."""

from jasr.alignment import Alignment
from jasr.api.aligner import train_aligner
from jasr.api.check import CorpusCheck, check_corpus
from jasr.api.ctc.recognizer import CtcRecognizer
from jasr.api.inputs import read_corpus
from jasr.api.outputs import write_alignments, write_words
from jasr.api.recognizer import Recognizer, Transcription, load
from jasr.api.scoring import compare_alignments, error_rate, read_transcripts
from jasr.api.training import train
from jasr.data.utterance import Utterance
from jasr.decoding import Search
from jasr.errors import InputError
from jasr.frontend import FeatureTransform
from jasr.models import Scorer
from jasr.runs.config import get_config
from jasr.runs.sweep import sweep
from jasr.runtime.registry import load_plugin, register
from jasr.scoring import Span
from jasr.training import Stage
