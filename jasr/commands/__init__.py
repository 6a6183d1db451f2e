"""What the verbs do with files and the screen, behind their flags in experiments/. The work is the public API's."""
