"""The distributed sources and sinks of the [source] section. Every `Source` in this folder is found by itself."""
