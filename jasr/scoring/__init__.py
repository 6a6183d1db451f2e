"""Error rates and timed transcripts."""

from jasr.files.timed.spans import Span, format_ctm
from jasr.scoring.boundaries import BoundaryErrors
from jasr.scoring.error_rate import ErrorRate

__all__ = ["BoundaryErrors", "ErrorRate", "format_ctm"]
