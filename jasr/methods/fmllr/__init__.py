"""fmllr"""
