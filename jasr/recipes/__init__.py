"""The three modules that released configs import. Their names now live elsewhere."""
