"""The SNES driver that all models share, its stopping test, and the strategies that control its steps."""
