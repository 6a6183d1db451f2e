from jasr.methods.mpe import Settings

__all__ = ["Settings"]
