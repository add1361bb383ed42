"""The commands, their progress and their messages. Each imports what it needs when it runs, so `--help` is quick."""
