"""The pilot's estimates, and each subject's chance of being drawn."""
