"""Error rates and timed transcripts."""

from jasr.scoring.boundaries import BoundaryErrors
from jasr.scoring.error_rate import UNITS, ErrorRate
from jasr.scoring.timed import Span, format_ctm, format_textgrid

__all__ = ["UNITS", "BoundaryErrors", "ErrorRate", "Span", "format_ctm", "format_textgrid"]
