"""Configs, workdirs, results, sweeps and reports."""
