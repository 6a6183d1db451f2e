"""Reading and writing text, audio and arrays. Internal."""

from jasr.files.bundle import read_manifest, write_manifest
from jasr.files.cache import cache_directory
from jasr.files.inputs import note_inputs, protecting_inputs
from jasr.files.outputs import file_name, output_folder, refuse_file, refuse_outputs, write_output
from jasr.files.reading import ALL_CHANNELS, PLAIN, Reading
from jasr.files.text import Row, normalized, read_bytes, read_lines, read_rows, read_table, read_text
from jasr.runtime.atomic import write_bytes, write_text
