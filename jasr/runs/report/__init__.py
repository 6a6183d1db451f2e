"""Self-contained HTML pages: report.html for a run, and review.html for alignments."""

from jasr.runs.report.examples import example_alignments
from jasr.runs.report.page import Report
from jasr.runs.report.review import alignment_page
