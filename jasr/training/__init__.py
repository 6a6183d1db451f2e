"""The trainer, and the stages that every model starts with."""
