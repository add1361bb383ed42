"""The commands, their progress and their messages.

Each command imports what it needs only when it runs, so that `--help` is quick.
"""
