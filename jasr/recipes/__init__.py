"""Host loops: training stages, decoding, workdirs. Internal."""
