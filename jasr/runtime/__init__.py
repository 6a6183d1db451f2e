"""Devices, hosts, compiling and progress."""
