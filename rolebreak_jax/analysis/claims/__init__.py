"""One file for each claim of the paper, named as `--only` names it."""
