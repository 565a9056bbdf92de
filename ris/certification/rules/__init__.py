"""From evidence to findings. docs/verdicts.md gives each rule in words."""
