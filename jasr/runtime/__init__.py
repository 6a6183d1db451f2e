"""Devices, hosts, compiling and progress."""

from jasr.runtime import hosts
from jasr.runtime.console import Table, counted, listing, log, print_table, progress, showing_progress, warn
from jasr.runtime.journal import remember
from jasr.runtime.kernels import SUM, device_count, kernel, light_kernel, sharded, spread
from jasr.runtime.registry import PLUGIN_ADVICE, Part, is_built_in, parts_of, register
from jasr.runtime.threads import chunks, core_count, parallel_map
