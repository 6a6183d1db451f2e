"""Error rates and timed transcripts."""

from jasr.scoring.boundaries import BoundaryErrors
from jasr.scoring.error_rate import ErrorRate
from jasr.scoring.timed import Span, format_ctm

__all__ = ["BoundaryErrors", "ErrorRate", "format_ctm"]
