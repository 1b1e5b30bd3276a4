"""A device that runs the monitor: asking it, reading its log, and wearing it in the emulator."""
