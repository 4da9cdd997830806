"""What every other folder uses: errors, the log, messages, limits and workers."""
