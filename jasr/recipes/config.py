from jasr.runs import check_variant, default_config, keep_weights

__all__ = ["check_variant", "default_config", "keep_weights"]
