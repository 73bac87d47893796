"""A problem made ready to call, and the evaluators that give points their values."""
