from jasr.methods.adaptation import Adapter

__all__ = ["Adapter"]
