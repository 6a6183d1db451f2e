"""splice"""
