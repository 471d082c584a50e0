"""The market and its rules. Nothing here imports from another folder."""
