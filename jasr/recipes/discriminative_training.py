from jasr.methods.mpe.trainer import Settings

__all__ = ["Settings"]
