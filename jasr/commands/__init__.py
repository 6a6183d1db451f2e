"""What each verb does, behind its flags in experiments/."""
