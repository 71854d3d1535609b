"""The driver: command line, scheduler, run folder and tracking."""
