"""The command's exit statuses."""

DONE = 0  # or every claim holds
FAILED = 1  # a claim fails
BAD_INPUT = 2
INCONCLUSIVE = 3  # also an estimate with no hit, or with paths that do not end
INTERRUPTED = 130  # as a shell reports Ctrl-C
BROKEN_PIPE = 141  # as a shell reports a reader that has gone, such as `head`
