"""report.html: all that a run found, on one page that needs no other file."""

from jasr.runs.report.examples import example_alignments
from jasr.runs.report.page import Report
